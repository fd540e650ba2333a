#include "nbd/tools/send/send.h"

#include <sys/stat.h>

#include "nbd/protocol/control/epoch_messages.h"
#include "nbd/server/host/control_socket.h"
#include "nbd/server/host/identity.h"
#include "nbd/server/host/retry_timer.h"
#include "nbd/tools/process/termination.h"
#include "nbd/tools/send/transfer.h"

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

/// A pass is one connection to both stores, over which the destination catches up.
struct PassOptions {
  std::string shard;
  std::string source_id;
  /// Labels that were added to snapshots before this one are not looked for.
  Epoch from{};
  std::function<bool()> must_pause = [] { return false; };
};

/// Keeps the source's thinning from the snapshots that the next send to one store will build on:
/// the one that the store has, and the one that it is being given.
class Holds {
 public:
  Holds(const SendRoute& route, std::string destination_id)
      : route_(route), destination_id_(std::move(destination_id)) {}

  Result<> has(const SnapshotInfo& snapshot) { return hold("sent to ", snapshot); }
  Result<> is_getting(const SnapshotInfo& snapshot) { return hold("sending to ", snapshot); }

 private:
  Result<> hold(const char* key, const SnapshotInfo& snapshot) {
    if (snapshot.epoch == Epoch{} || is_refused_) return {};
    const Result<NoFields> held =
        route_.source.call(HoldRequest{route_.shard, key + destination_id_, snapshot.epoch});
    if (held) return {};
    const Error& error = held.error();
    if (error.code == Errc::closed) return Failure(error);
    if (error.code == Errc::not_found) return fail(Errc::busy, "{}", error.message);
    // A store that is read-only or failing is the one that most needs copying.
    is_refused_ = true;
    route_.observer.report(
        Severity::warning,
        fmt::format("cannot protect the snapshot that the next send needs from thinning: {}",
                    error.message));
    return {};
  }

  const SendRoute& route_;
  std::string destination_id_;
  bool is_refused_ = false;
};

/// A snapshot can get its label after it was sent.
Result<> copy_late_labels(Endpoint& destination, const HistoryReply& here,
                          const HistoryReply& there) {
  for (const SnapshotInfo& copy : there.snapshots) {
    const SnapshotInfo* original = find_in(here, copy);
    if (original == nullptr || original->label.empty() || !copy.label.empty()) continue;
    const Result<CommitReply> labelled =
        destination.call(CommitRequest{there.shard, copy.epoch, original->label});
    // A label that is in use there stays where it is.
    if (!labelled && labelled.error().code == Errc::closed) return failure_of(labelled);
  }
  return {};
}

Failure same_store() {
  return fail(Errc::invalid,
              "the source and the destination are the same store, or halves of one mirror; 'varve "
              "clone' copies within a store");
}

/// Comes before the source is opened, which would wait for the destination if that is its mirror.
Result<> check_ids_differ(const SendRoute& route, const SendPlan& plan,
                          const std::string& source_id) {
  const Result<HistoryReply> there =
      route.destination.call(HistoryRequest{route.shard, Epoch{~std::uint64_t{}}});
  if (!there) return there.error().code == Errc::not_found ? Result<>() : failure_of(there);
  if (there->store != source_id) return {};
  if (!is_nbd_uri(plan.source) && !is_nbd_uri(plan.destination)) return same_store();
  route.observer.report(Severity::warning,
                        "the source and the destination have the same id; unless one is on a clone "
                        "of the other's disk, they are the same store, and this makes no backup");
  return {};
}

Result<std::optional<std::uint64_t>> catch_up(const SendRoute& route, Epoch from) {
  const Result<HistoryReply> there = route.destination.history(route.shard, from);
  VARVE_TRY(there);
  SnapshotInfo base = there->snapshots.empty() ? SnapshotInfo{} : there->snapshots.back();
  const Result<HistoryReply> here = route.source.history(route.shard, std::min(from, base.epoch));
  VARVE_TRY(here);
  const Result<std::span<const SnapshotInfo>> missing = snapshots_to_send(*here, *there);
  VARVE_TRY(missing);
  VARVE_TRY(copy_late_labels(route.destination, *here, *there));

  Holds holds(route, there->store);
  route.totals.hce = base.epoch;
  VARVE_TRY(holds.has(base));
  for (const SnapshotInfo& snapshot : *missing) {
    Transfer transfer(route, base, snapshot);
    VARVE_TRY(transfer.begin());
    VARVE_TRY(holds.is_getting(snapshot));
    const Result<Transfer::Outcome> outcome = transfer.run();
    VARVE_TRY(outcome);
    if (*outcome == Transfer::Outcome::paused) return std::nullopt;
    base = snapshot;
    ++route.totals.snapshots;
    route.totals.hce = base.epoch;
    VARVE_TRY(holds.has(base));
    if (&snapshot != &missing->back() && route.must_pause()) return std::nullopt;
  }
  return base.nonce;
}

/// Returns the nonce of the HCE that both now have, or nothing if it paused. Fails with Errc::busy
/// if another pass may succeed.
Result<std::optional<std::uint64_t>> run_pass(const SendPlan& plan, const PassOptions& options,
                                              const SendObserver& observer, SendTotals& totals) {
  Endpoint source(Endpoint::Role::source, plan.source, Need::write_chunks, observer.report);
  Endpoint destination(Endpoint::Role::destination, plan.destination, Need::write_chunks,
                       observer.report);
  const SendRoute route{source, destination, options.shard, totals, observer, options.must_pause};
  if (options.from == Epoch{}) VARVE_TRY(check_ids_differ(route, plan, options.source_id));
  Result<std::optional<std::uint64_t>> outcome = catch_up(route, options.from);
  totals.wire_bytes += destination.control_bytes();
  return outcome;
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
      options_.from = {};
      termination_.sleep(pause);
      pause = std::min(2 * pause, kLongestRetryPause);
    }
    return {};
  }

 private:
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

  /// Waits for a new HCE as long as the source has a server.
  Result<bool> look() {
    Endpoint source(Endpoint::Role::source, plan_.source, Need::inspect, observer_.report);
    if (options_.source_id.empty()) {
      const Result<HistoryReply> first = source.history(options_.shard, Epoch{~std::uint64_t{}});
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
  const Result<HistoryReply> newest = source.history(plan.name, Epoch{~std::uint64_t{}});
  VARVE_TRY(newest);
  return PassOptions{.shard = newest->shard, .source_id = newest->store};
}

}  // namespace

Result<> send_once(const SendPlan& plan, const SendObserver& observer, SendTotals& totals) {
  if (is_same_target(plan.source, plan.destination)) return same_store();
  const Result<PassOptions> options = look_at_source(plan, observer);
  VARVE_TRY(options);
  for (RetryTimer retry;;) {
    const Epoch before = totals.hce;
    const Result<std::optional<std::uint64_t>> pass = run_pass(plan, *options, observer, totals);
    if (pass) return {};
    if (pass.error().code == Errc::closed) {
      return fail(Errc::closed, "{}; run the same command again to resume", pass.error().message);
    }
    if (totals.hce != before) retry = RetryTimer();
    if (pass.error().code != Errc::busy || !retry.wait(std::chrono::minutes(1))) {
      return failure_of(pass);
    }
  }
}

Result<> send_and_follow(const SendPlan& plan, const SendObserver& observer, SendTotals& totals,
                         Termination& termination) {
  if (is_same_target(plan.source, plan.destination)) return same_store();
  return Follower(plan, observer, totals, termination).run();
}

}  // namespace varve
