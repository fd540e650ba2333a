// Replies, for people.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

namespace varve {

/// Whole lines. Throws nlohmann::json::exception if the reply lacks a field.
[[nodiscard]] std::string render_reply(const nlohmann::json& request, const nlohmann::json& reply);

}  // namespace varve
