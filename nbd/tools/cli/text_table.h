// Text in aligned columns.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace varve {

class TextTable {
 public:
  /// One character for each column: `<` aligns it to the left, `>` to the right.
  explicit TextTable(std::string_view alignment) : alignment_(alignment) {}

  void add(std::vector<std::string> row);
  /// Every row on a line of its own, with no blanks at the end.
  [[nodiscard]] std::string text(std::string_view indent = "") const;

 private:
  std::string alignment_;
  std::vector<std::vector<std::string>> rows_;
};

}  // namespace varve
