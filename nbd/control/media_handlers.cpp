#include "nbd/control/descriptions.h"
#include "nbd/control/handlers.h"

namespace varve {
namespace {

Reply verify_store(Job& job, bool repair) {
  static constexpr std::chrono::milliseconds kProgressPeriod{100};
  VARVE_CO_TRY(job.request.finish());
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
  if (interrupted) {
    co_return fail(Errc::closed, "the server stopped before all was verified; run this again");
  }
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
                   "the server writes to a new path only for root and for its own user; run this "
                   "as one of them, or while the server is stopped");
  }
  VARVE_CO_TRY(co_await job.options.attach_mirror(path, force));
  co_return describe(job.store.info());
}

Reply handle_mirror_detach(Job& job) {
  const std::string path = job.request.absolute_path("path");
  VARVE_CO_TRY(job.request.finish());
  VARVE_CO_TRY(co_await job.store.detach_mirror(job.options.name_of_copy(path)));
  co_return describe(job.store.info());
}

}  // namespace varve
