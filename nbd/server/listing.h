// The names that LIST gives: every volume and, in a store of few volumes, its newest snapshots.
#pragma once

#include <string>
#include <vector>

#include "store/store.h"

namespace varve {

/// One page of the list, so that a client that stalls in the middle holds little memory.
struct ListingPage {
  /// Empty at the end of the list.
  std::vector<std::string> names;
  std::string last_volume;
};

[[nodiscard]] ListingPage list_exports(const Store& store, const std::string& after_volume);

}  // namespace varve
