// Asks systemd whether the system is shutting down, and how far that has come.
#pragma once

#include <cstdint>

namespace varve {

enum class ShutdownProgress : std::uint8_t {
  none,             ///< The system is not shutting down, or systemd cannot be asked.
  others_stopping,  ///< Some unit that has no process of this program is still stopping.
  waiting_for_us,   ///< Everything that can stop before the processes of this program has stopped.
};

/// Blocks.
[[nodiscard]] ShutdownProgress shutdown_progress();

}  // namespace varve
