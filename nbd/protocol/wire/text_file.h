// The lines of a file that people write, however their editors save it.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "iouring/result.h"

namespace varve {

/// Takes any line ending and byte-order marks, and turns UTF-16 and UTF-32 into UTF-8. Leaves out
/// the blanks around each line.
[[nodiscard]] Result<std::vector<std::string>> lines_of_text_file(std::string_view contents);
/// A line that is not valid UTF-8 is taken to be Latin-1.
[[nodiscard]] std::string as_utf8_line(std::string_view line);

}  // namespace varve
