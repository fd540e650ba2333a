// Sizes, times, epochs and keep rules, as people type them and as people like to read them.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

#include "iouring/result.h"
#include "store/api/setting_text.h"

namespace varve {

/// `512`, `64k`, `10GiB`, `10 gb`, `1.5T`. Every suffix is a power of 1024. A fraction needs a
/// suffix, and is rounded down to a byte.
[[nodiscard]] Result<std::uint64_t> parse_size(std::string_view text);
/// `30`, `500ms`, `5 min`, `1.5h`, `1h30m`, or `off` for zero. A bare number is seconds.
[[nodiscard]] Result<std::chrono::milliseconds> parse_time(std::string_view text);
/// Decimal digits only.
[[nodiscard]] Result<Epoch> parse_epoch(std::string_view text);
/// `last=10,hourly=24`, or `all` for the rule that keeps everything.
[[nodiscard]] Result<KeepRule> parse_keep_rule(std::string_view text);

/// Such as `512 B`, `10 GiB` or `1.5 TiB`.
[[nodiscard]] std::string show_size(std::uint64_t bytes);

}  // namespace varve
