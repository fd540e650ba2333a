// The values of settings as people write them. Each text parses back to the same value.
#pragma once

#include "store/api/settings.h"

namespace varve {

struct TimeUnit {
  std::uint64_t milliseconds;
  std::array<std::string_view, 5> names;
};

inline constexpr std::array<TimeUnit, 6> kTimeUnits{{
    {604'800'000, {"w", "wk", "wks", "week", "weeks"}},
    {86'400'000, {"d", "d", "d", "day", "days"}},
    {3'600'000, {"h", "hr", "hrs", "hour", "hours"}},
    {60'000, {"m", "min", "mins", "minute", "minutes"}},
    {1'000, {"s", "sec", "secs", "second", "seconds"}},
    {1, {"ms", "msec", "msecs", "millisecond", "milliseconds"}},
}};

/// In the order of the enumeration.
inline constexpr std::array<std::string_view, 5> kCompressionNames{"auto", "none", "lz4", "lz4hc",
                                                                   "zstd"};
static_assert(kCompressionNames.size() == raw(Compression::zstd) + 1U);

/// With the level, if there is one: `zstd:9`.
[[nodiscard]] std::string name_for(CompressionChoice choice);
[[nodiscard]] std::string show_time(std::chrono::milliseconds time);
[[nodiscard]] std::string show_keep_rule(const KeepRule& rule);
[[nodiscard]] std::string show_value(const Setting& setting, const SettingValue& value);

}  // namespace varve
