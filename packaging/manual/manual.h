// What is installed beside the program to explain it.
#pragma once

#include <iosfwd>
#include <map>
#include <string>

#include "nbd/tools/cli/commands.h"

namespace varve {

/// Such as `varve-mirror-attach`.
[[nodiscard]] std::string man_page_name(const CommandSpec& command);
[[nodiscard]] std::string man_page(const CommandSpec& command);
[[nodiscard]] std::string overview_man_page();
[[nodiscard]] std::string bash_completion();

/// By the name of the page.
[[nodiscard]] std::map<std::string, std::string> library_man_pages(std::istream& header);

/// As whole lines of roff that print as they are.
[[nodiscard]] std::string roff(std::string_view text);
[[nodiscard]] std::string man_heading(const std::string& name, int section,
                                      std::string_view summary, std::string_view usage);
[[nodiscard]] std::string man_entry(std::string_view term, std::string_view meaning);

}  // namespace varve
