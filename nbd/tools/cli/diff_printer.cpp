#include "nbd/tools/cli/diff_printer.h"

#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/quantities.h"

namespace varve {
namespace {

struct DiffPrinter {
  /// Joins extents that are alike across the edge of a page.
  void add(const Run& run) {
    if (held && held->zero == run.zero && held->range.end() == run.range.offset) {
      held->range.length += run.range.length;
    } else {
      print_held();
      held = run;
    }
  }

  void print_held() {
    if (!held) return;
    if (as_json) {
      print_text((count == 0 ? "" : ",") + encode_reply(*held));
    } else {
      if (count == 0)
        print_text(fmt::format("{1:>{0}}  {2:>{0}}  NOW\n", width, "OFFSET", "LENGTH"));
      print_text(fmt::format("{1:>{0}}  {2:>{0}}  {3}\n", width, held->range.offset,
                             held->range.length, held->zero ? "zero" : "data"));
    }
    ++count;
    changed_bytes += held->range.length;
  }

  [[nodiscard]] std::string ending() const {
    if (as_json) return fmt::format("],\"changed_bytes\":{}}}\n", changed_bytes);
    if (count == 0) return "No changes.\n";
    return fmt::format("\n{} changed, in {} range{}.\n", show_size(changed_bytes), count,
                       count == 1 ? "" : "s");
  }

  bool as_json = false;
  std::size_t width = 0;
  std::optional<Run> held;
  std::uint64_t count = 0;
  std::uint64_t changed_bytes = 0;
};

}  // namespace

Result<> print_diff(Invocation& invocation, const DiffRequest& request) {
  Result<DiffReply> page = invocation.session().call(request);
  VARVE_TRY(page);
  const std::string size = std::to_string(page->size_bytes);
  DiffPrinter printer{invocation.as_json, std::max(size.size(), std::string("OFFSET").size())};
  invocation.has_printed = true;
  if (invocation.as_json) {
    print_text(fmt::format(R"({{"from":{},"to":{},"size_bytes":{},"extents":[)",
                           encode_reply(page->from), encode_reply(page->to), size));
  }
  for (; page; page = invocation.session().call(*page->next)) {
    for (const Run& run : page->extents) printer.add(run);
    if (!page->next) break;
  }
  printer.print_held();
  if (page) return invocation.finish(printer.ending());
  if (invocation.as_json) print_text("]," + encode_reply(page.error()).substr(1) + '\n');
  return failure_of(page);
}

}  // namespace varve
