// Makes, recovers, starts and stops an engine.
#pragma once

#include "store/engine/engine.h"

namespace varve {

Task<Result<>> format_store(Executor& executor, Device& device, FormatOptions options);

/// Loads the checkpoint and replays the log, in memory alone.
Task<Result<>> recover(Engine& engine, bool accept_log_loss);
Task<Result<>> start_engine(Engine& engine);
Task<Result<>> stop_engine(Engine& engine);

/// Fills `segments` with the segment table that `index` holds as of `checkpoint`.
Task<Result<>> load_segments(Index& index, const Checkpoint& checkpoint, Segments& segments);
/// Fills an empty catalog, and returns its stored size.
Task<Result<std::uint64_t>> load_catalog(Index& index, Catalog& catalog);

}  // namespace varve
