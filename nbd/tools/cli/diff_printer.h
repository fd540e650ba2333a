// Prints a diff page by page, so that one of any length takes little memory.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <optional>

#include "iouring/result.h"
#include "store/api/reports.h"

namespace varve {

class DiffPrinter {
 public:
  /// Prints the heading, or opens the JSON object.
  DiffPrinter(const nlohmann::json& first_page, bool as_json);

  /// Joins extents that are alike across the edge of a page.
  void add(const nlohmann::json& page);
  /// After a failure the JSON object is still closed, with "error" and "code" in it.
  void finish(const Result<>& outcome);

 private:
  void print_held();

  bool as_json_;
  std::size_t width_;
  std::optional<Run> held_;
  std::uint64_t count_ = 0;
  std::uint64_t changed_bytes_ = 0;
};

}  // namespace varve
