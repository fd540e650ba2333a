#include "nbd/tools/cli/rates.h"

#include <cmath>

#include "nbd/protocol/control/descriptions.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/cli/views.h"
#include "nbd/tools/process/termination.h"
#include "nbd/tools/session/session.h"

namespace varve {
namespace {

constexpr std::size_t kRatesPerHeading = 20;

struct TrafficSample {
  Json totals;
  std::chrono::steady_clock::time_point time;
};

Json rates_between(const TrafficSample& before, const TrafficSample& now) {
  const double seconds = std::chrono::duration<double>(now.time - before.time).count();
  const auto rise = [&](const std::string& path) {
    const Json::json_pointer field(path);
    return std::max(now.totals.at(field).get<double>() - before.totals.at(field).get<double>(),
                    0.0);
  };
  const auto rate = [&](const std::string& path) { return std::llround(rise(path) / seconds); };
  Json rates{{"time",
              iso_time(std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now()))},
             {"device_bytes_per_second", rate("/device_bytes_written")}};
  for (const char* field : {"used_bytes", "free_bytes", "connection_count"}) {
    rates[field] = now.totals.at(field);
  }
  for (const auto& operation : now.totals.at("operations").items()) {
    const std::string path = "/operations/" + operation.key();
    rates[operation.key()] = {{"requests_per_second", rate(path + "/requests")},
                              {"bytes_per_second", rate(path + "/bytes")},
                              {"errors", std::llround(rise(path + "/errors"))},
                              {"mean_us", std::llround(rise(path + "/time_ns") / 1000 /
                                                       std::max(rise(path + "/requests"), 1.0))}};
  }
  return rates;
}

std::string rates_row(const std::vector<std::string>& cells) {
  std::string line = fmt::format("{:8}", cells.front());
  for (const std::string& cell : std::span(cells).subspan(1)) line += fmt::format(" {:>9}", cell);
  return line + '\n';
}

std::string rates_line(const Json& rates) {
  std::vector<std::string> cells{text_at(rates, "time").substr(11, 8)};
  for (const char* name : {"read", "write", "flush"}) {
    const Json& operation = rates.at(name);
    cells.push_back(text_at(operation, "requests_per_second"));
    if (name != std::string_view("flush")) cells.push_back(size_at(operation, "bytes_per_second"));
    cells.push_back(operation.at("mean_us") == 0 ? "-" : text_at(operation, "mean_us") + " us");
  }
  cells.push_back(size_at(rates, "device_bytes_per_second"));
  cells.push_back(size_at(rates, "free_bytes"));
  return rates_row(cells);
}

}  // namespace

Result<> watch_rates(const Invocation& invocation, bool as_json) {
  Termination termination([] {});
  Session session(invocation.store, Need::inspect);
  Json request = invocation.request;
  request.erase("watch");
  request["command"] = "traffic";

  std::optional<TrafficSample> before;
  for (std::size_t lines = 0; !termination.is_requested();) {
    Result<Json> totals = session.call(request, [](const std::string& /*progress*/) {});
    VARVE_TRY(totals);
    TrafficSample now{std::move(*totals), std::chrono::steady_clock::now()};
    if (!as_json && lines++ % kRatesPerHeading == 0) {
      print_text(rates_row({"UTC", "READS/s", "READ/s", "LATENCY", "WRITES/s", "WRITTEN/s",
                            "LATENCY", "FLUSHES/s", "LATENCY", "DEVICE/s", "FREE"}));
    }
    if (before) {
      const Json rates = rates_between(*before, now);
      print_text(as_json ? json_text(rates) + '\n' : rates_line(rates));
    }
    VARVE_TRY(flush_printed());
    before = std::move(now);
    termination.sleep(std::chrono::seconds(1));
  }
  return {};
}

}  // namespace varve
