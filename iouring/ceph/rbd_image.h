// A Ceph RBD image as a Device. Its paths are `rbd:POOL/IMAGE` and `rbd:POOL/NAMESPACE/IMAGE`.
//
// Ceph's libraries are loaded at the first use, so a program without them still runs. The cluster
// is the one of Ceph's own configuration, and $VARVE_CEPH_ID names the user.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "iouring/device.h"
#include "iouring/ring.h"

namespace varve {

[[nodiscard]] inline bool is_rbd_path(std::string_view path) { return path.starts_with("rbd:"); }

struct RbdOptions {
  /// Makes a missing image of this size, unless it is zero.
  std::uint64_t create_bytes = 0;
  /// Breaks the lock of whoever has it. Ceph then refuses all of that client's I/O.
  bool takes_over = false;
  /// Tells others that waiting for the lock is useless.
  bool stays = false;
};

class RbdImage : public Device {
 public:
  /// Blocks, and holds the image's exclusive lock until the Device is gone. Fails with Errc::busy
  /// if someone else has that, or with Errc::not_permitted if that one stays.
  [[nodiscard]] static Result<std::unique_ptr<RbdImage>> open(Ring& ring, const std::string& path,
                                                              RbdOptions options);
  /// The id of the cluster that the paths refer to. Blocks.
  [[nodiscard]] static Result<std::string> cluster_id();

  /// False if nothing has ever been written. Blocks.
  [[nodiscard]] virtual Result<bool> holds_data() const = 0;
};

}  // namespace varve
