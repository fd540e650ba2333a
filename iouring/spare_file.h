// Holds space of a file system in a file without a name. No snapshot or reflink shares that space,
// and the file system gets it back when the process ends, however it ends.
#pragma once

#include <memory>
#include <string>

#include "iouring/descriptor.h"
#include "iouring/device.h"
#include "iouring/mutex.h"

namespace varve {

class SpareFile final : public SpareSpace {
 public:
  /// In the folder of the open file `neighbour`. Null if no file can be made there, or if that
  /// folder is on another file system.
  [[nodiscard]] static std::unique_ptr<SpareFile> create(Executor& executor, int neighbour);

  SpareFile(Executor& executor, Descriptor file)
      : executor_(executor), file_(std::move(file)), resizing_(executor) {}

  [[nodiscard]] std::uint64_t bytes() const override { return bytes_; }
  Task<> grow_to(std::uint64_t bytes) override;
  Task<> release(std::uint64_t bytes) override;

 private:
  Executor& executor_;
  Descriptor file_;
  Mutex resizing_;
  std::uint64_t bytes_ = 0;
};

}  // namespace varve
