#include "nbd/tools/send/send.h"

#include <sys/stat.h>

#include "nbd/server/host/control_socket.h"
#include "nbd/server/host/identity.h"
#include "nbd/server/host/retry_timer.h"
#include "nbd/tools/process/termination.h"
#include "nbd/tools/send/pass.h"

namespace varve {
namespace {

using std::chrono::milliseconds;

/// A follower has a store without a server for one turn, and then leaves a gap that is longer than
/// the pauses of those who wait for it.
constexpr std::chrono::seconds kTurn{2};
constexpr milliseconds kGap{200};
/// A block device does not show that it was written.
constexpr std::chrono::seconds kLongestUnwatched{3};
constexpr milliseconds kLongestRetryPause{2000};

Result<> check_stores_differ(const SendPlan& plan) {
  if (!is_same_target(plan.source, plan.destination)) return {};
  return same_store();
}

bool lacks_server(const std::string& store) { return !is_nbd_uri(store) && !find_server(store); }

std::pair<std::int64_t, std::int64_t> last_written(const std::string& path) {
  struct stat status{};
  ::stat(path.c_str(), &status);
  return {status.st_mtim.tv_sec, status.st_mtim.tv_nsec};
}

class Follower {
 public:
  Follower(const SendPlan& plan, const SendObserver& observer, SendTotals& totals,
           Termination& termination)
      : plan_(plan),
        observer_(observer),
        totals_(totals),
        termination_(termination),
        options_{.shard = plan.name} {}

  Result<> run() {
    milliseconds pause = kGap / 2;
    std::string complaint;
    while (!termination_.is_requested()) {
      const Result<> stepped = step();
      if (stepped) {
        if (!std::exchange(complaint, {}).empty()) {
          observer_.report(Severity::info, "following again");
        }
        pause = kGap / 2;
        continue;
      }
      const Error& error = stepped.error();
      if (termination_.is_requested()) break;
      if (!may_pass(error)) return stepped;
      if (std::exchange(complaint, error.message) != error.message) {
        observer_.report(Severity::warning, fmt::format("will try again: {}", error.message));
      }
      options_.from = {};
      termination_.sleep(pause);
      pause = std::min(2 * pause, kLongestRetryPause);
    }
    return {};
  }

 private:
  static bool may_pass(const Error& error) {
    return error.code == Errc::closed || error.code == Errc::io || error.code == Errc::busy ||
           error.code == Errc::not_found || error.code == Errc::no_space;
  }

  Result<> step() {
    const auto seen_written = last_written(plan_.source);
    const Result<bool> has_update = look();
    VARVE_TRY(has_update);
    if (*has_update) return take_turn();
    for (const RetryTimer idle;
         idle.elapsed() < kLongestUnwatched && !termination_.is_requested();) {
      termination_.sleep(kGap);
      if (last_written(plan_.source) != seen_written) break;
    }
    return {};
  }

  /// Waits for a new HCE as long as the source has a server.
  Result<bool> look() {
    Endpoint source(Endpoint::Role::source, plan_.source, Need::inspect, observer_.report);
    if (options_.source_id.empty()) {
      const Result<History> first = source.history(options_.shard, Epoch{~std::uint64_t{}});
      VARVE_TRY(first);
      options_.source_id = first->store;
    }
    while (!termination_.is_requested()) {
      const Result<AwaitReply> newest = source.call(AwaitRequest{options_.shard, sent_});
      VARVE_TRY(newest);
      options_.shard = newest->shard;
      if (newest->nonce != sent_) return true;
      if (!newest->waited) break;
    }
    return false;
  }

  Result<> take_turn() {
    const bool borrows = lacks_server(plan_.source) || lacks_server(plan_.destination);
    const RetryTimer turn;
    options_.must_pause = [&] {
      return termination_.is_requested() || (borrows && turn.elapsed() > kTurn);
    };
    const Result<std::optional<std::uint64_t>> newest =
        run_pass(plan_, options_, observer_, totals_);
    VARVE_TRY(newest);
    sent_ = newest->value_or(sent_);
    options_.from = totals_.hce;
    if (borrows) termination_.sleep(kGap);
    return {};
  }

  const SendPlan& plan_;
  const SendObserver& observer_;
  SendTotals& totals_;
  Termination& termination_;
  PassOptions options_;
  /// The nonce of the HCE that both had after the last whole pass.
  std::uint64_t sent_ = 0;
};

Result<PassOptions> look_at_source(const SendPlan& plan, const SendObserver& observer) {
  Endpoint source(Endpoint::Role::source, plan.source, Need::inspect, observer.report);
  const Result<History> newest = source.history(plan.name, Epoch{~std::uint64_t{}});
  VARVE_TRY(newest);
  return PassOptions{.shard = newest->shard, .source_id = newest->store};
}

}  // namespace

Result<> send_once(const SendPlan& plan, const SendObserver& observer, SendTotals& totals) {
  VARVE_TRY(check_stores_differ(plan));
  const Result<PassOptions> options = look_at_source(plan, observer);
  VARVE_TRY(options);
  for (RetryTimer retry;;) {
    const Epoch before = totals.hce;
    const Result<std::optional<std::uint64_t>> pass = run_pass(plan, *options, observer, totals);
    if (pass) return {};
    if (pass.error().code == Errc::closed) {
      return fail(Errc::closed, "{}; the same command resumes", pass.error().message);
    }
    if (totals.hce != before) retry = RetryTimer();
    if (pass.error().code != Errc::busy || !retry.wait(std::chrono::minutes(1))) {
      return failure_of(pass);
    }
  }
}

Result<> send_and_follow(const SendPlan& plan, const SendObserver& observer, SendTotals& totals,
                         Termination& termination) {
  VARVE_TRY(check_stores_differ(plan));
  return Follower(plan, observer, totals, termination).run();
}

}  // namespace varve
