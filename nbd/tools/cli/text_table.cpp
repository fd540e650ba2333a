#include "nbd/tools/cli/text_table.h"

#include <algorithm>

#include "iouring/result.h"

namespace varve {
namespace {

/// fmt pads by columns on the screen, so its padding tells how many the text takes.
std::size_t screen_width(const std::string& text) {
  const std::size_t field = 2 * text.size();
  return field - (fmt::format("{:<{}}", text, field).size() - text.size());
}

}  // namespace

void TextTable::add(std::vector<std::string> row) {
  VARVE_ASSERT(row.size() == alignment_.size());
  rows_.push_back(std::move(row));
}

std::string TextTable::text(std::string_view indent) const {
  std::vector<std::size_t> widths(alignment_.size());
  for (const auto& row : rows_) {
    for (std::size_t column = 0; column < row.size(); ++column) {
      widths[column] = std::max(widths[column], screen_width(row[column]));
    }
  }
  std::string text;
  for (const auto& row : rows_) {
    std::string line(indent);
    for (std::size_t column = 0; column < row.size(); ++column) {
      const std::string padding(widths[column] - screen_width(row[column]), ' ');
      line += alignment_[column] == '<' ? row[column] + padding : padding + row[column];
      line += "  ";
    }
    text += line.substr(0, line.find_last_not_of(' ') + 1) + '\n';
  }
  return text;
}

}  // namespace varve
