#include "nbd/tools/cli/send_command.h"

#include "nbd/tools/cli/console.h"
#include "nbd/tools/process/termination.h"
#include "nbd/tools/send/send.h"

namespace varve {

Result<Json> run_send(const Invocation& invocation,
                      const std::function<void(const Json&)>& final_report) {
  const Json& request = invocation.request;
  const SendPlan plan{invocation.store, request.at("name"), request.at("destination")};
  SendTotals totals;
  const auto described = [&totals]() -> Json {
    return {{"snapshots", totals.snapshots.load()},
            {"hce", totals.hce.load()},
            {"logical_bytes", totals.logical_bytes.load()},
            {"wire_bytes", totals.wire_bytes.load()}};
  };
  if (request.contains("follow")) {
    Termination termination([&] { final_report(described()); });
    VARVE_TRY(send_and_follow(plan, {say_event, [](std::uint64_t, std::uint64_t) {}}, totals,
                              termination));
  } else {
    ProgressBar bar;
    const auto progress = [&bar](std::uint64_t done, std::uint64_t total) {
      bar.show(done, total);
    };
    VARVE_TRY(send_once(plan, {say_event, progress}, totals));
  }
  return described();
}

}  // namespace varve
