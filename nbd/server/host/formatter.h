// Makes a new store at a path, and destroys nothing that it was not told to.
#pragma once

#include <string>

#include "iouring/ceph/rbd_image.h"
#include "nbd/server/host/store_opener.h"
#include "nbd/server/host/target.h"

namespace varve {

struct FormatPlan {
  std::string path;
  /// Empty for none.
  std::string mirror;
  FormatOptions layout;
  bool force = false;
};

/// Checks both targets and the layout before it changes either. Blocks while another command has
/// one of them.
[[nodiscard]] Result<StoreInfo> format_store(Ring& ring, const FormatPlan& plan);

/// Writes an empty store to a target that has been vetted. `wipe` is as for Target::clear().
Task<Result<>> format_target(Ring& ring, Target& target, FormatOptions layout, bool wipe);

/// Makes a store in a Ceph image, and the image itself if it is missing.
/// Unless forced, fails with Errc::exists if the image holds anything.
/// Returns it still locked.
[[nodiscard]] Result<std::unique_ptr<Device>> format_image(Ring& ring, const FormatPlan& plan,
                                                           RbdOptions options = {});

[[nodiscard]] Failure ceph_takes_no_mirror();

}  // namespace varve
