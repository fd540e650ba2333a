// Makes a new store at a path, and destroys nothing that it was not told to.
#pragma once

#include <string>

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

}  // namespace varve
