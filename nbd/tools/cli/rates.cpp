#include "nbd/tools/cli/rates.h"

#include <cmath>

#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/process/termination.h"

namespace varve {
namespace {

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

}  // namespace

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

}  // namespace varve
