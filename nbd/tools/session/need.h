// What a command needs of the store when no server has it.
#pragma once

#include <cstdint>

namespace varve {

enum class Need : std::uint8_t {
  none,     ///< It takes no STORE.
  own,      ///< It opens the store itself.
  inspect,  ///< Never writes.
  query,    ///< Writes only if that is what makes the answer exact, and if it may.
  change,
  reclaim,       ///< Changes the store, and then waits until freed space is back.
  read_chunks,   ///< Never writes, and serves itself the store from a thread.
  write_chunks,  ///< Changes the store, and serves it to itself from a thread.
};

}  // namespace varve
