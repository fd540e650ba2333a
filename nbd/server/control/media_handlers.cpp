#include "nbd/protocol/control/media_messages.h"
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

template <typename Request>
Answer<CheckReply> handle_verify(Job& job, const Request& /*request*/) {
  const bool repair = std::is_same_v<Request, ScrubRequest>;
  static constexpr std::chrono::milliseconds kProgressPeriod{100};
  if (repair) VARVE_CO_TRY(co_await await_halves(job));
  Instant next_progress = job.executor.now();
  bool interrupted = false;
  CheckOptions options{.repair = repair};
  options.progress = [&](std::uint64_t done, std::uint64_t total) {
    if (job.executor.now() >= next_progress) {
      next_progress = job.executor.now() + kProgressPeriod;
      job.caller.progress(encode_reply(ProgressMessage{done, total}));
    }
    interrupted = interrupted || job.caller.is_gone();
    return !interrupted;
  };
  const Result<CheckReport> report = co_await job.store.check(options);
  if (interrupted) co_return interruption();
  VARVE_CO_TRY(report);
  co_return CheckReply{*report, job.store.info().halves};
}

Answer<StoreInfo> handle_mirror_attach(Job& job, const MirrorAttachRequest& request) {
  if (!job.caller.may_name_files || !job.options.attach_mirror) {
    co_return fail(Errc::not_permitted,
                   "a server attaches a mirror only for root and for its own user; run this as one "
                   "of them, or stop the server");
  }
  TaskGroup attaching(job.executor);
  attaching.spawn(job.options.attach_mirror(job.store, request.path, request.force));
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
  if (!is_degraded(job.store.info())) co_return job.store.info();
  co_return fail(Errc::io, "{} failed before the copy was complete", quote(request.path));
}

Answer<StoreInfo> handle_mirror_detach(Job& job, const MirrorDetachRequest& request) {
  VARVE_CO_TRY(co_await job.store.detach_mirror(job.options.name_of_half(request.path)));
  co_return job.store.info();
}

}  // namespace

std::vector<Handler> media_handlers() {
  return {handle_verify<CheckRequest>, handle_verify<ScrubRequest>, handle_mirror_attach,
          handle_mirror_detach};
}

}  // namespace varve
