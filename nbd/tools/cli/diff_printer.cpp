#include "nbd/tools/cli/diff_printer.h"

#include "nbd/protocol/control/descriptions.h"
#include "nbd/protocol/control/json.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/quantities.h"

namespace varve {

DiffPrinter::DiffPrinter(const Json& first_page, bool as_json)
    : as_json_(as_json),
      width_(std::max(first_page.at("size_bytes").dump().size(), std::string("OFFSET").size())) {
  if (as_json) {
    print_text(fmt::format(R"({{"from":{},"to":{},"size_bytes":{},"extents":[)",
                           json_text(first_page.at("from")), json_text(first_page.at("to")),
                           json_text(first_page.at("size_bytes"))));
  }
}

void DiffPrinter::add(const Json& page) {
  for (const Json& extent : page.at("extents")) {
    const Run run{
        {extent.at("offset").get<std::uint64_t>(), extent.at("length").get<std::uint64_t>()},
        extent.at("zero").get<bool>()};
    if (held_ && held_->zero == run.zero && held_->range.end() == run.range.offset) {
      held_->range.length += run.range.length;
    } else {
      print_held();
      held_ = run;
    }
  }
}

void DiffPrinter::print_held() {
  if (!held_) return;
  if (as_json_) {
    print_text((count_ == 0 ? "" : ",") + json_text(describe(*held_)));
  } else {
    if (count_ == 0) {
      print_text(fmt::format("{1:>{0}}  {2:>{0}}  NOW\n", width_, "OFFSET", "LENGTH"));
    }
    print_text(fmt::format("{1:>{0}}  {2:>{0}}  {3}\n", width_, held_->range.offset,
                           held_->range.length, held_->zero ? "zero" : "data"));
  }
  ++count_;
  changed_bytes_ += held_->range.length;
}

void DiffPrinter::finish(const Result<>& outcome) {
  print_held();
  if (as_json_) {
    const Json rest = outcome ? Json{{"changed_bytes", changed_bytes_}} : describe(outcome.error());
    print_text(fmt::format("],{}\n", json_text(rest).substr(1)));
  } else if (outcome && count_ == 0) {
    print_text("No changes.\n");
  } else if (outcome) {
    print_text(fmt::format("\n{} changed, in {} range{}.\n", show_size(changed_bytes_), count_,
                           count_ == 1 ? "" : "s"));
  }
}

}  // namespace varve
