// Reads bytes whose checksum is known from whichever replica has them right, and heals the others.
// A chunk has one replica on each half of the store; an index page has two.
//
// The caller must keep the segment from being reused until the call returns.
#pragma once

#include <optional>

#include "store/media/media.h"

namespace varve {

/// Where some bytes lie, and what they must sum to.
struct Stored {
  DeviceOffset address{};
  std::size_t size = 0;
  Checksum checksum{};
  bool has_second_replica = false;
};

[[nodiscard]] inline Stored stored_at(const Chunk& chunk) {
  return {chunk.address, chunk.stored_bytes, chunk.checksum, false};
}
[[nodiscard]] inline Stored stored_at(const PageRef& page) {
  return {page.address, kPageBytes, page.checksum, true};
}

class Verifier {
 public:
  struct Verdict {
    /// Nothing if no replica is sound.
    std::optional<Blob> bytes;
    std::size_t bad_replicas = 0;
    std::size_t healed_replicas = 0;
  };

  Verifier(Executor& executor, Media& media, EventSink report)
      : media_(media), report_(std::move(report)), healing_(executor) {}

  /// Stops at the first sound replica, and heals those before it where the store is writable.
  Task<Result<Blob>> read(Stored stored);
  /// Looks at every replica.
  Task<Verdict> examine(Stored stored, bool heal) { return judge(stored, true, heal); }

  [[nodiscard]] std::uint64_t errors() const { return errors_; }

 private:
  struct Replica {
    std::shared_ptr<Device> device;
    DeviceOffset address{};
  };

  Task<Verdict> judge(Stored stored, bool exhaustive, bool heal);
  Task<bool> rewrite(Replica bad, Replica good, Bytes bytes);

  Media& media_;
  EventSink report_;
  /// Neighbouring chunks share a block, so two repairs must not overlap.
  Mutex healing_;
  std::uint64_t errors_ = 0;
};

}  // namespace varve
