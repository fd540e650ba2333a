// Follows the sequential runs in one connection's reads, and prefetches what comes next.
//
// It is for a client that waits for each read. One with many in flight keeps the device busy
// itself.
#pragma once

#include <array>

#include "iouring/mutex.h"
#include "iouring/task_group.h"
#include "store/disk.h"

namespace varve {

class ReadAhead {
 public:
  ReadAhead(Executor& executor, Disk& disk)
      : disk_(disk), prefetches_(executor), asked_(executor) {}

  Task<Result<>> read(std::uint64_t offset, MutableBytes into);
  /// For what the client asks for. These run one at a time, which bounds their memory.
  Task<Result<>> prefetch(Range range);
  /// Await this before the Disk goes.
  Task<> finish() { return prefetches_.join(); }

 private:
  struct Run {
    std::uint64_t start = 0;
    std::uint64_t end = 0;
    std::uint64_t prefetched_end = 0;
  };

  void follow(Range read);

  Disk& disk_;
  /// The run that was continued last comes first.
  std::array<Run, 4> runs_{};
  std::size_t reads_in_flight_ = 0;
  TaskGroup prefetches_;
  Mutex asked_;
};

}  // namespace varve
