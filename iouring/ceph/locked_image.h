// Connects to Ceph, opens an image and takes its exclusive lock. Every call blocks.
#pragma once

#include <functional>

#include "iouring/ceph/library.h"
#include "iouring/ceph/rbd_image.h"

namespace varve {

/// Ceph's handles are all plain pointers.
using CephHandle = std::unique_ptr<void, std::function<void(void*)>>;

struct LockedImage {
  const CephLibrary* ceph = nullptr;
  /// They are closed from the last to the first. Closing the image releases the lock.
  CephHandle cluster;
  CephHandle pool;
  CephHandle image;
};

[[nodiscard]] Result<CephHandle> connect_to_cluster(const CephLibrary& ceph);
/// As RbdImage::open().
[[nodiscard]] Result<LockedImage> open_locked_image(const std::string& path, RbdOptions options);

}  // namespace varve
