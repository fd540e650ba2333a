// The varve program.
#pragma once

#include <cstdint>
#include <span>
#include <string>

namespace varve {

enum class ExitStatus : std::uint8_t { done = 0, failed = 1, wrong_usage = 2, damaged = 3 };

/// `arguments` lacks the program's name.
[[nodiscard]] ExitStatus run_program(std::span<const std::string> arguments);

}  // namespace varve
