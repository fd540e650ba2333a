// Makes a store in a Ceph image, and destroys nothing that it was not told to.
#pragma once

#include "iouring/ceph/rbd_image.h"
#include "nbd/server/host/formatter.h"

namespace varve {

/// Makes a missing image. Unless forced, fails with Errc::exists if the image holds anything.
/// Returns it still locked.
[[nodiscard]] Result<std::unique_ptr<Device>> format_image(Ring& ring, const FormatPlan& plan,
                                                           RbdOptions options = {});

[[nodiscard]] Failure ceph_takes_no_mirror();

}  // namespace varve
