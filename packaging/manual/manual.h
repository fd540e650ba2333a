// What is installed beside the program to explain it.
#pragma once

#include <string>

#include "nbd/tools/cli/commands.h"

namespace varve {

/// Such as `varve-mirror-attach`.
[[nodiscard]] std::string man_page_name(const CommandSpec& command);
[[nodiscard]] std::string man_page(const CommandSpec& command);
[[nodiscard]] std::string overview_man_page();
[[nodiscard]] std::string bash_completion();

}  // namespace varve
