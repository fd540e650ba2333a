#include <algorithm>

#include "nbd/protocol/control/descriptions.h"
#include "nbd/server/control/handlers.h"

namespace varve {
namespace {

constexpr std::chrono::milliseconds kHalfPollPeriod{20};

std::optional<std::string> syncing_half(const Store& store) {
  const StoreInfo info = store.info();
  const auto half = std::ranges::find(info.halves, HalfInfo::State::syncing, &HalfInfo::state);
  if (half == info.halves.end() || !info.failure.empty()) return std::nullopt;
  return half->path;
}

Failure interruption() {
  return fail(Errc::closed, "the server stopped before this was done; run it again");
}

/// A stale half catches up in the background, which a command's own process would cut short.
Task<Result<>> await_halves(Job& job) {
  while (syncing_half(job.store)) {
    if (job.caller.is_gone()) co_return interruption();
    co_await job.executor.sleep(kHalfPollPeriod);
  }
  co_return Result<>();
}

Reply verify_store(Job& job, bool repair) {
  static constexpr std::chrono::milliseconds kProgressPeriod{100};
  VARVE_CO_TRY(job.request.finish());
  if (repair) {
    VARVE_CO_TRY(co_await await_halves(job));
  }
  Instant next_progress = job.executor.now();
  bool interrupted = false;
  CheckOptions options{.repair = repair};
  options.progress = [&](std::uint64_t done, std::uint64_t total) {
    if (job.executor.now() >= next_progress) {
      next_progress = job.executor.now() + kProgressPeriod;
      job.caller.progress(json_text({{"done_bytes", done}, {"total_bytes", total}}));
    }
    interrupted = interrupted || job.caller.is_gone();
    return !interrupted;
  };
  const Result<CheckReport> report = co_await job.store.check(options);
  if (interrupted) co_return interruption();
  VARVE_CO_TRY(report);
  Json reply = describe(*report);
  reply["copies"] = describe(job.store.info()).at("copies");
  co_return reply;
}

}  // namespace

Reply handle_check(Job& job) { return verify_store(job, /*repair=*/false); }

Reply handle_scrub(Job& job) { return verify_store(job, /*repair=*/true); }

Reply handle_mirror_attach(Job& job) {
  const std::string path = job.request.absolute_path("path");
  const bool force = job.request.flag("force");
  VARVE_CO_TRY(job.request.finish());
  if (!job.caller.may_name_files || !job.options.attach_mirror) {
    co_return fail(Errc::not_permitted,
                   "a server writes to a new path only for root and for its own user; run this as "
                   "one of them, or stop the server");
  }
  TaskGroup attaching(job.executor);
  attaching.spawn(job.options.attach_mirror(path, force));
  bool given_up = false;
  while (attaching.running() > 0) {
    // Copying can take hours, and a server that is told to stop has writes to make durable.
    const std::optional<std::string> unfinished = syncing_half(job.store);
    if (unfinished && job.caller.is_gone() && !std::exchange(given_up, true)) {
      std::ignore = co_await job.store.detach_mirror(*unfinished);
    }
    co_await job.executor.sleep(kHalfPollPeriod);
  }
  if (given_up) co_return interruption();
  VARVE_CO_TRY(attaching.outcome());
  VARVE_CO_TRY(co_await await_halves(job));
  if (describe(job.store.info()).at("degraded") == true) {
    co_return fail(Errc::io, "{} failed before it was a whole copy", quote(path));
  }
  co_return describe(job.store.info());
}

Reply handle_mirror_detach(Job& job) {
  const std::string path = job.request.absolute_path("path");
  VARVE_CO_TRY(job.request.finish());
  VARVE_CO_TRY(co_await job.store.detach_mirror(job.options.name_of_half(path)));
  co_return describe(job.store.info());
}

}  // namespace varve
