// Makes the rows of the index point to the copies of their chunks.
#pragma once

#include "store/format/record.h"
#include "store/index/index.h"

namespace varve {

/// A store that has not started cannot write pages, so it keeps all that it changes in memory.
enum class Throttling : std::uint8_t { off, on };

/// Applies the moves in the order of the index, so that each page changes once, and returns those
/// that it applied. It leaves out a window whose rows are lost, or lack an extent that is to move.
Task<Result<std::vector<Move>>> repoint(Index& index, std::vector<Move> moves,
                                        Throttling throttling);

}  // namespace varve
