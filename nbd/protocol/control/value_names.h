// The names that requests, replies and command lines have for the store's values.
#pragma once

#include <string_view>

#include "store/api/names.h"
#include "store/api/reports.h"

namespace varve {

[[nodiscard]] std::string_view name_for(Compression mode);
/// With the level, if there is one: `zstd:9`.
[[nodiscard]] std::string name_for(Compression mode, std::uint8_t level);
[[nodiscard]] std::string_view name_for(HalfInfo::State state);
[[nodiscard]] std::string_view name_for(Errc code);

/// Gives the mode and the level.
[[nodiscard]] Result<Packing> parse_compression(std::string_view word);
/// `10` or `10%`.
[[nodiscard]] Result<std::uint8_t> parse_saving(std::string_view text);
/// A name from a later release gives Errc::io.
[[nodiscard]] Errc parse_errc(std::string_view word);

/// Like parse_export_name(), but the volume or shard must be named.
[[nodiscard]] Result<ExportName> parse_named_export(std::string_view text);
/// `disk@7`, `disk@nightly` or `disk@hce`.
[[nodiscard]] Result<ExportName> parse_snapshot_name(std::string_view text);

}  // namespace varve
