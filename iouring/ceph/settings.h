// The settings of librbd that flushes and fencing depend on.
#pragma once

#include <string>

#include "iouring/ceph/library.h"

namespace varve {

/// Call before connecting. These win over ceph.conf, the environment and the monitors' database.
void apply_safe_settings(const CephLibrary& ceph, rados_t cluster);

/// Fails if the pool or the image overrides one of them. Blocks. `path` is as for RbdImage.
[[nodiscard]] Result<> check_settings_in_force(const CephLibrary& ceph, rbd_image_t image,
                                               const std::string& path);

}  // namespace varve
