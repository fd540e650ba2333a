// `varve list`, `stat`, `history` and `diff`.

#include <cmath>

#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/invocation.h"
#include "nbd/tools/cli/list_view.h"
#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/cli/views.h"
#include "nbd/tools/process/termination.h"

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

/// `varve diff`: prints page by page, so that a diff of any length takes little memory.
/// After a failure the JSON object is still closed, with "error" and "code" in it.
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

constexpr std::size_t kRatesPerHeading = 20;

struct TrafficSample {
  TrafficReply totals;
  std::chrono::steady_clock::time_point time;
};

struct OperationRates {
  std::uint64_t requests_per_second = 0;
  std::uint64_t bytes_per_second = 0;
  std::uint64_t errors = 0;
  std::uint64_t mean_us = 0;
  VARVE_FIELDS(requests_per_second, bytes_per_second, errors, mean_us)
};

struct Rates {
  std::string time;
  std::uint64_t device_bytes_per_second = 0;
  std::uint64_t used_bytes = 0;
  std::uint64_t free_bytes = 0;
  std::uint64_t connection_count = 0;
  std::map<std::string, OperationRates> operations;

  void list_fields(JsonCodec& codec) {
    codec.members("time, device_bytes_per_second, used_bytes, free_bytes, connection_count", time,
                  device_bytes_per_second, used_bytes, free_bytes, connection_count);
    for (auto& [name, rates] : operations) codec.field(name, rates);
  }
};

Rates rates_between(TrafficSample before, const TrafficSample& now) {
  const double seconds = std::chrono::duration<double>(now.time - before.time).count();
  const auto rise = [](std::uint64_t from, std::uint64_t to, double per = 1) {
    return static_cast<std::uint64_t>(
        std::round(static_cast<double>(to - std::min(from, to)) / per));
  };
  const StoreInfo& store = now.totals.store;
  Rates rates{iso_time(std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now())),
              rise(before.totals.store.device_bytes_written, store.device_bytes_written, seconds),
              store.used_bytes, store.free_bytes, now.totals.connection_count};
  for (const auto& [name, to] : now.totals.operations) {
    const OperationTotals& from = before.totals.operations[name];
    const auto requests = static_cast<double>(std::max(rise(from.requests, to.requests), 1UL));
    rates.operations[name] = {rise(from.requests, to.requests, seconds),
                              rise(from.bytes, to.bytes, seconds), rise(from.errors, to.errors),
                              rise(from.time_ns, to.time_ns, 1000 * requests)};
  }
  return rates;
}

std::string rates_row(const std::vector<std::string>& cells) {
  std::string line = fmt::format("{:8}", cells.front());
  for (const std::string& cell : std::span(cells).subspan(1)) line += fmt::format(" {:>9}", cell);
  return line + '\n';
}

std::string rates_line(Rates rates) {
  std::vector<std::string> cells{rates.time.substr(11, 8)};
  for (const std::string name : {"read", "write", "flush"}) {
    const OperationRates& operation = rates.operations[name];
    cells.push_back(std::to_string(operation.requests_per_second));
    if (name != "flush") cells.push_back(show_size(operation.bytes_per_second));
    cells.push_back(operation.mean_us == 0 ? "-" : fmt::format("{} us", operation.mean_us));
  }
  cells.push_back(show_size(rates.device_bytes_per_second));
  cells.push_back(show_size(rates.free_bytes));
  return rates_row(cells);
}

/// `varve stat --watch`: a line of rates each second.
/// Returns on SIGTERM or Ctrl-C. With --json, each line is one object.
Result<> watch_rates(const Invocation& invocation, const TrafficRequest& request) {
  Termination termination([] {});
  Session session(invocation.store, Need::inspect);
  std::optional<TrafficSample> before;
  for (std::size_t lines = 0; !termination.is_requested();) {
    Result<TrafficReply> totals = session.call(request);
    VARVE_TRY(totals);
    TrafficSample now{std::move(*totals), std::chrono::steady_clock::now()};
    if (!invocation.as_json && lines++ % kRatesPerHeading == 0) {
      print_text(rates_row({"UTC", "READS/s", "READ/s", "LATENCY", "WRITES/s", "WRITTEN/s",
                            "LATENCY", "FLUSHES/s", "LATENCY", "DEVICE/s", "FREE"}));
    }
    if (before) {
      const Rates rates = rates_between(*before, now);
      print_text(invocation.as_json ? encode_reply(rates) + '\n' : rates_line(rates));
    }
    VARVE_TRY(flush_printed());
    before = std::move(now);
    termination.sleep(std::chrono::seconds(1));
  }
  return {};
}

struct StatArguments : StatRequest {
  bool watch = false;
};

template <typename Form>
Result<> print_form(Invocation& invocation, const Result<Form>& reply) {
  VARVE_TRY(reply);
  return invocation.print(*reply, stat_view(*reply));
}

Result<> run_stat(Invocation& invocation, const StatArguments& arguments) {
  const StatRequest& request = arguments;
  if (arguments.watch) return watch_rates(invocation, {request.name});
  Session& session = invocation.session();
  if (!request.name) return print_form(invocation, session.call<StatRequest, StoreStat>(request));
  if (request.name->kind == ExportName::Kind::staging) {
    return print_form(invocation, session.read_timeline(request));
  }
  return print_form(invocation, session.call<StatRequest, EpochStat>(request));
}

Result<> run_history(Invocation& invocation, const JournalRequest& request) {
  JournalReply whole{.next = request};
  while (whole.next) {
    Result<JournalReply> page = invocation.session().call(*whole.next);
    VARVE_TRY(page);
    std::ranges::move(page->entries, std::back_inserter(whole.entries));
    whole.next = page->next;
  }
  return invocation.print(whole, history_view(whole));
}

}  // namespace

// clang-format off
std::vector<CommandSpec> query_commands() {
  return {
    CommandOf<ListRequest>{
      .need = Need::query,
      .summary = "List the volumes, the space that they use, and who is connected",
      .examples = {"store.varve"},
      .run = ask_store(volumes_view)},
    CommandOf<StatArguments>{
      .need = Need::query,
      .summary = "Show the space and state of the store, a volume or a snapshot",
      .parameters = {
        {"NAME[@EPOCH]", &StatArguments::name, "A volume or a shard, or one of its snapshots"},
        {"--watch", &StatArguments::watch, "Print the server's rates each second, until Ctrl-C"}},
      .examples = {"store.varve", "store.varve disk", "store.varve disk@7 --json", "store.varve --watch"},
      .run = run_stat},
    CommandOf<JournalRequest>{
      .name = "history",
      .need = Need::query,
      .summary = "Show the commands that changed the store, and who gave them",
      .parameters = {{"NAME", &JournalRequest::name, "Only those about this volume or shard"}},
      .details = "The store keeps the last 10,000, and besides them the last 1,000 timed commits, thinned\n"
                 "snapshots and received snapshots.",
      .examples = {"store.varve", "store.varve disk"},
      .run = run_history},
    CommandOf<DiffRequest>{
      .need = Need::query,
      .summary = "List the ranges that differ between two epochs of a volume",
      .parameters = {
        {"VOLUME@EPOCH", &DiffRequest::from, "A snapshot"},
        {"VOLUME[@EPOCH]", &DiffRequest::to, "Another snapshot, or the live volume"}},
      .examples = {"store.varve disk@7 disk@9", "store.varve disk@hce disk --json"},
      .run = print_diff},
  };
}
// clang-format on

}  // namespace varve
