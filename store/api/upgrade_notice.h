// The warning that a store reports when its start has changed its format.
#pragma once

#include <string_view>

namespace varve {

/// The words with which that warning begins.
inline constexpr std::string_view kUpgradeNotice = "upgraded the store";

}  // namespace varve
