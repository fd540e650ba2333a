// The JSON about a server's clients and their requests.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <set>

#include "nbd/server/activity.h"

namespace varve {

using VolumeNames = std::set<std::string>;

/// Both are about these volumes, or about all. The connections of one process to one export make
/// one entry.
[[nodiscard]] nlohmann::json describe_clients(const Activity& activity,
                                              const std::optional<VolumeNames>& volumes);
[[nodiscard]] nlohmann::json describe_traffic(const Activity& activity,
                                              const std::optional<VolumeNames>& volumes);

}  // namespace varve
