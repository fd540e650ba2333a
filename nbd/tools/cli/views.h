// The tables that `list`, `stat`, `check` and `scrub` print, and the phrases that they are made of.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

namespace varve {

using Json = nlohmann::json;

[[nodiscard]] std::string volumes_view(const Json& reply);
[[nodiscard]] std::string store_view(const Json& reply);
/// Of a volume or a shard, with its snapshots and intent logs.
[[nodiscard]] std::string timeline_view(const Json& reply);
/// Of one snapshot or one intent log.
[[nodiscard]] std::string epoch_view(const Json& reply);
[[nodiscard]] std::string damage_view(const Json& reply);

[[nodiscard]] bool has_text(const Json& object, const char* key);
/// A string as it is, a number in digits, and "-" for an empty string.
[[nodiscard]] std::string text_at(const Json& object, const char* key);
[[nodiscard]] std::string size_at(const Json& object, const char* key);
/// Such as "1-3, 7".
[[nodiscard]] std::string epoch_list(const Json& epochs);
[[nodiscard]] std::string schedule_phrase(const Json& reply);

}  // namespace varve
