#include "nbd/tools/send/send.h"

#include <sys/stat.h>

#include "nbd/protocol/local/control_socket.h"
#include "nbd/protocol/local/identity.h"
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

bool lacks_server(const std::string& store) { return !is_nbd_uri(store) && !find_server(store); }

std::pair<std::int64_t, std::int64_t> last_written(const std::string& path) {
  struct stat status{};
  ::stat(path.c_str(), &status);
  return {status.st_mtim.tv_sec, status.st_mtim.tv_nsec};
}

/// Puts each shard after those that its clones come from, so that they can arrive as clones.
std::vector<SurveyedShard> with_origins_first(const std::vector<SurveyedShard>& shards) {
  std::map<std::string, const SurveyedShard*> left;
  for (const SurveyedShard& shard : shards) left[shard.name] = &shard;
  std::vector<SurveyedShard> ordered;
  const std::function<void(const std::string&)> add = [&](const std::string& name) {
    const auto entry = left.extract(name);
    if (entry.empty()) return;
    std::ranges::for_each(entry.mapped()->origins, add);
    ordered.push_back(*entry.mapped());
  };
  for (const SurveyedShard& shard : shards) add(shard.name);
  return ordered;
}

/// True if the other shards would fail in the same way.
bool concerns_every_shard(const Error& error) {
  return error.code != Errc::exists && error.code != Errc::not_permitted &&
         error.code != Errc::corrupt && error.code != Errc::busy;
}

std::string not_sent(const std::string& shard, const Error& error) {
  return fmt::format("{} was not sent: {}", quote(shard), error.message);
}

class Follower {
 public:
  Follower(const SendPlan& plan, const SendObserver& observer, SendTotals& totals,
           Termination& termination)
      : plan_(plan),
        observer_(observer),
        totals_(totals),
        termination_(termination),
        wanted_{.name = plan.name.value_or(ExportName{}).name} {}

  Result<> run() {
    milliseconds pause = kGap / 2;
    std::string last_error;
    while (!termination_.is_requested()) {
      const Result<> stepped = step();
      if (stepped) {
        if (!std::exchange(last_error, {}).empty()) {
          observer_.report(Severity::info, "sending has resumed");
        }
        pause = kGap / 2;
        continue;
      }
      const Error& error = stepped.error();
      if (termination_.is_requested()) break;
      if (!is_transient(error)) return stepped;
      if (std::exchange(last_error, error.message) != error.message) {
        observer_.report(Severity::warning, fmt::format("will try again: {}", error.message));
      }
      wanted_.stamp.reset();
      for (auto& [id, followed] : shards_) followed.job.from = {};
      termination_.sleep(pause);
      pause = std::min(2 * pause, kLongestRetryPause);
    }
    return {};
  }

 private:
  struct Followed {
    ShardJob job;
    /// Why it cannot be sent, as was last reported.
    std::string obstacle;
  };

  static bool is_transient(const Error& error) {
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

  /// Waits for a change as long as the source has a server.
  Result<bool> look() {
    Endpoint source(Endpoint::Role::source, plan_.source, Need::inspect, observer_.report);
    while (!termination_.is_requested()) {
      Result<SurveyReply> now = source.survey(wanted_);
      VARVE_TRY(now);
      if (now->stamp != wanted_.stamp) {
        take_in(std::move(*now));
        return true;
      }
      if (retry_at_ && retry_at_->elapsed() > kLongestRetryPause) return true;
      if (!now->waited) break;
    }
    return false;
  }

  void take_in(SurveyReply now) {
    const bool is_first = surveyed_.store.empty();
    surveyed_ = std::move(now);
    surveyed_.shards = with_origins_first(surveyed_.shards);
    std::map<ShardId, Followed> before = std::exchange(shards_, {});
    for (const SurveyedShard& shard : surveyed_.shards) {
      Followed& followed = shards_[shard.id] = std::move(before[shard.id]);
      if (is_first) followed.job.may_discard = plan_.force;
      followed.job.name = shard.name;
      if (!plan_.name) continue;
      wanted_.name = shard.name;
      if (shard.id != ShardId{}) wanted_.id = shard.id;
    }
  }

  Result<> take_turn() {
    const bool borrows = lacks_server(plan_.source) || lacks_server(plan_.destination);
    const RetryTimer turn;
    const auto must_pause = [&] {
      return termination_.is_requested() || (borrows && turn.elapsed() > kTurn);
    };
    const Result<Transfer::Outcome> outcome = send_changed(must_pause);
    VARVE_TRY(outcome);
    wanted_.stamp = surveyed_.stamp;
    if (*outcome == Transfer::Outcome::paused) wanted_.stamp.reset();
    if (borrows) termination_.sleep(kGap);
    return {};
  }

  Result<Transfer::Outcome> send_changed(const std::function<bool()>& must_pause) {
    Pass pass(plan_, surveyed_, observer_, totals_, must_pause);
    retry_at_.reset();
    for (const SurveyedShard& shard : surveyed_.shards) {
      auto& [job, obstacle] = shards_.at(shard.id);
      const bool has_news = shard.nonce != job.sent || surveyed_.renames != job.renames;
      if (shard.nonce == 0 || (!has_news && obstacle.empty())) continue;
      Result<Transfer::Outcome> outcome = pass.run(job);
      if (outcome) obstacle.clear();
      if (outcome == Transfer::Outcome::committed && !must_pause()) continue;
      if (outcome) return Transfer::Outcome::paused;
      if (plan_.name || concerns_every_shard(outcome.error())) return outcome;
      job.from = {};
      retry_at_.emplace();
      if (std::exchange(obstacle, outcome.error().message) != outcome.error().message) {
        observer_.report(Severity::warning, not_sent(shard.name, outcome.error()));
      }
    }
    return Transfer::Outcome::committed;
  }

  const SendPlan& plan_;
  const SendObserver& observer_;
  SendTotals& totals_;
  Termination& termination_;
  /// Its stamp is that of the last survey that has been dealt with.
  SurveyRequest wanted_;
  SurveyReply surveyed_;
  std::map<ShardId, Followed> shards_;
  /// Runs while some shard has an obstacle.
  std::optional<RetryTimer> retry_at_;
};

/// Tries again, on new connections, for as long as someone else is in the way.
Result<> send_shard(std::optional<Pass>& pass, const std::function<void()>& connect, ShardJob job) {
  for (RetryTimer retry;;) {
    if (!pass) connect();
    const Epoch before = job.from;
    const Result<Transfer::Outcome> outcome = pass.value().run(job);
    if (outcome) return {};
    const Error& error = outcome.error();
    if (error.code == Errc::closed) {
      return fail(Errc::closed, "{}; run the same command again to resume", error.message);
    }
    if (error.code != Errc::busy) return Failure(error);
    pass.reset();
    if (job.from != before) retry = RetryTimer();
    if (!retry.wait(std::chrono::minutes(1))) return Failure(error);
  }
}

}  // namespace

Result<> send_once(const SendPlan& plan, const SendObserver& observer, SendTotals& totals) {
  if (is_same_target(plan.source, plan.destination)) return same_store();
  const ExportName name = plan.name.value_or(ExportName{});
  const Result<SurveyReply> source =
      Endpoint(Endpoint::Role::source, plan.source, Need::inspect, observer.report)
          .survey({.name = name.name});
  VARVE_TRY(source);
  std::optional<Pass> pass;
  const auto connect = [&] { pass.emplace(plan, *source, observer, totals, [] { return false; }); };
  std::vector<Error> failures;
  for (const SurveyedShard& shard : with_origins_first(source->shards)) {
    if (!plan.name && shard.nonce == 0) {
      observer.report(Severity::warning,
                      fmt::format("{} has no snapshot to send yet", quote(shard.name)));
      continue;
    }
    ShardJob job{.name = shard.name, .may_discard = plan.force};
    if (name.kind != ExportName::Kind::staging) job.only = name;
    Result<> sent = send_shard(pass, connect, job);
    if (sent) continue;
    if (plan.name || concerns_every_shard(sent.error())) return sent;
    failures.push_back({sent.error().code, not_sent(shard.name, sent.error())});
  }
  if (failures.empty()) return {};
  for (const Error& failure : std::span(failures).first(failures.size() - 1)) {
    observer.report(Severity::error, failure.message);
  }
  return Failure(failures.back());
}

Result<> send_and_follow(const SendPlan& plan, const SendObserver& observer, SendTotals& totals,
                         Termination& termination) {
  if (is_same_target(plan.source, plan.destination)) return same_store();
  return Follower(plan, observer, totals, termination).run();
}

}  // namespace varve
