// Turns the text of one argument into the value that a request carries.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

#include "iouring/result.h"
#include "nbd/tools/cli/commands.h"

namespace varve {

[[nodiscard]] Result<nlohmann::json> parse_value(Parameter::Type type, const std::string& text);

}  // namespace varve
