// The store's reports as JSON. These field names are part of the interface: scripts read them.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

#include "iouring/result.h"
#include "store/api/reports.h"

namespace varve {

using Json = nlohmann::json;

/// On one line. Bytes that are not UTF-8, which only a path can hold, become U+FFFD.
[[nodiscard]] std::string json_text(const Json& value);

/// A reply that describes an error becomes a failure.
[[nodiscard]] Result<Json> parse_reply(const std::string& text);

/// Such as `2024-05-01T12:00:00Z`.
[[nodiscard]] std::string iso_time(WallTime time);

[[nodiscard]] Json describe(const Error& error);
[[nodiscard]] Json describe(const StoreInfo& store);
[[nodiscard]] Json describe(const VolumeInfo& volume);
[[nodiscard]] Json describe(const KeepRule& rule);
[[nodiscard]] Json describe(const Settings& of_shard);
[[nodiscard]] Json describe(const Usage& usage);
[[nodiscard]] Json describe(const SnapshotInfo& snapshot);
[[nodiscard]] Json describe(const Run& run);
[[nodiscard]] Json describe(const CheckReport& report);
/// Only where the shard's epochs stand, not its snapshots.
[[nodiscard]] Json describe(const ShardInfo& shard);

}  // namespace varve
