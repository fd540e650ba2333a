// Connects to Ceph, opens an image and takes its exclusive lock. Every call blocks.
#pragma once

#include <functional>

#include "iouring/ceph/library.h"
#include "iouring/ceph/rbd_image.h"

namespace varve {

/// How long an owner relies on check_sole_owner(). Whoever breaks a lock waits this long before its
/// first I/O. The blocklist fences the old owner; this is for one whose entry has been removed.
inline constexpr Duration kOwnerCheckInterval = std::chrono::seconds(1);

/// Ceph's handles are all plain pointers.
using CephHandle = std::unique_ptr<void, std::function<void(void*)>>;

struct LockedImage {
  const CephLibrary* ceph = nullptr;
  /// They are closed from the last to the first. Closing the image releases the lock.
  CephHandle cluster;
  CephHandle pool;
  CephHandle image;
  /// What the image said of its latest owners once the lock was ours.
  std::string owners_at_lock;
};

[[nodiscard]] Result<CephHandle> connect_to_cluster(const CephLibrary& ceph);
[[nodiscard]] Result<std::string> id_of_cluster(const CephLibrary& ceph, rados_t cluster);
/// As RbdImage::open().
[[nodiscard]] Result<LockedImage> open_locked_image(const std::string& path, RbdOptions options);
/// From what stays when the image is renamed, and differs in a copy or a clone.
[[nodiscard]] Result<Fingerprint> fingerprint_of_image(const LockedImage& opened);
/// Zero, or a negated error number. That is -ESHUTDOWN if another client has had the lock since we
/// took it, even if librbd has quietly taken it back.
[[nodiscard]] int check_sole_owner(const LockedImage& opened);

}  // namespace varve
