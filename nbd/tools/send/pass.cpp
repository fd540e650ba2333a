#include "nbd/tools/send/pass.h"

#include "nbd/protocol/control/epoch_messages.h"
#include "nbd/tools/send/renames.h"

namespace varve {
namespace {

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

/// A snapshot can get its label after it was sent, and take it from another that was.
Result<> copy_late_labels(Endpoint& destination, const HistoryReply& here,
                          const HistoryReply& there) {
  for (const SnapshotInfo& copy : there.snapshots) {
    const SnapshotInfo* original = find_in(here, copy);
    if (original == nullptr || original->label.empty() || !copy.label.empty()) continue;
    const auto holder = std::ranges::find(there.snapshots, original->label, &SnapshotInfo::label);
    const bool moves =
        there.has_lineages && holder != there.snapshots.end() && find_in(here, *holder) != nullptr;
    const Result<CommitReply> labelled = destination.call(CommitRequest{
        .name = there.shard, .epoch = copy.epoch, .label = original->label, .move = moves});
    // Any other label that is in use there stays where it is.
    if (!labelled && labelled.error().code == Errc::closed) return failure_of(labelled);
  }
  return {};
}

Result<std::span<const SnapshotInfo>> missing_for(const ShardJob& job, const HistoryReply& here,
                                                  const HistoryReply& there) {
  return job.only ? snapshot_to_send(here, there, *job.only) : snapshots_to_send(here, there);
}

/// Fails if the send would be refused for the state of the copy that `name` is in.
Result<> check_can_go_on(const SendRoute& route, const ShardJob& job, const std::string& name) {
  Result<HistoryReply> there = route.destination.history(name, Epoch{});
  VARVE_TRY(there);
  const Result<HistoryReply> here = route.source.snapshots(route.shard, Epoch{});
  VARVE_TRY(here);
  there->shard = here->shard;
  VARVE_TRY(missing_for(job, *here, *there));
  return {};
}

/// For the shard that `name` is or is in at the destination. Does nothing if the two have no
/// snapshot in common, since they may then be unrelated.
Result<> discard_divergence(const SendRoute& route, ShardJob& job, const std::string& name) {
  if (!job.may_discard) return {};
  const Result<HistoryReply> there = route.destination.snapshots(name, Epoch{});
  if (!there) return there.error().code == Errc::not_found ? Result<>() : failure_of(there);
  const Result<HistoryReply> here = route.source.snapshots(route.shard, Epoch{});
  VARVE_TRY(here);
  if (here->store == there->store) return same_store();
  const SnapshotInfo* common = newest_in_common(*here, *there);
  if (common == nullptr) return {};
  const HistoryReply rewound{.shard = here->shard,
                             .snapshots = {there->snapshots.data(), std::next(common)}};
  const Result<std::span<const SnapshotInfo>> missing = missing_for(job, *here, rewound);
  VARVE_TRY(missing);
  if (job.only && missing->empty()) return {};
  const Result<HistoryReply> unchanged = route.destination.history(name, kNewest);
  if (!unchanged && unchanged.error().code != Errc::exists) return failure_of(unchanged);
  const Discard discard{there->shard,
                        common->epoch,
                        {std::next(common), there->snapshots.data() + there->snapshots.size()},
                        !unchanged};
  if (discard.snapshots.empty() && !discard.has_uncommitted) return {};
  VARVE_TRY(route.observer.confirm(discard));
  VARVE_TRY(route.destination.call(
      RewindRequest{name, common->epoch, common->nonce, there->snapshots.back().nonce}));
  route.observer.discarded(discard);
  job.may_discard = false;
  return {};
}

Result<Transfer::Outcome> catch_up(SendRoute route, ShardJob& job) {
  const Result<HistoryReply> there = route.destination.history(route.shard, job.from);
  VARVE_TRY(there);
  route.has_lineages = there->has_lineages;
  SnapshotInfo base = there->snapshots.empty() ? SnapshotInfo{} : there->snapshots.back();
  const Result<HistoryReply> here =
      route.source.history(route.shard, std::min(job.from, base.epoch));
  VARVE_TRY(here);
  const Result<std::span<const SnapshotInfo>> missing = missing_for(job, *here, *there);
  VARVE_TRY(missing);
  VARVE_TRY(copy_late_labels(route.destination, *here, *there));

  Holds holds(route, there->store);
  route.totals.hce = job.from = base.epoch;
  if (find_in(*here, base) != nullptr) VARVE_TRY(holds.has(base));
  for (const SnapshotInfo& snapshot : *missing) {
    Transfer transfer(route, base, snapshot);
    VARVE_TRY(transfer.begin());
    VARVE_TRY(holds.is_getting(snapshot));
    Result<Transfer::Outcome> outcome = transfer.run();
    if (outcome != Transfer::Outcome::committed) return outcome;
    base = snapshot;
    ++route.totals.snapshots;
    route.totals.hce = job.from = base.epoch;
    VARVE_TRY(holds.has(base));
    if (&snapshot != &missing->back() && route.must_pause()) return Transfer::Outcome::paused;
  }
  job.sent = base.nonce;
  return Transfer::Outcome::committed;
}

}  // namespace

Failure same_store() {
  return fail(Errc::invalid,
              "the source and the destination are the same store, or halves of one mirror; 'varve "
              "clone' copies within a store");
}

Pass::Pass(const SendPlan& plan, const SurveyReply& source, const SendObserver& observer,
           SendTotals& totals, std::function<bool()> must_pause)
    : plan_(plan),
      surveyed_(source),
      observer_(observer),
      totals_(totals),
      must_pause_(std::move(must_pause)),
      source_(Endpoint::Role::source, plan.source, Need::write_chunks, observer.report),
      destination_(Endpoint::Role::destination, plan.destination, Need::write_chunks,
                   observer.report) {}

// Comes before the source is opened, which would wait for the destination if that is its mirror.
Result<> Pass::check_ids_differ(const std::string& shard) {
  if (std::exchange(has_compared_ids_, true)) return {};
  const Result<HistoryReply> there = destination_.snapshots(shard, kNewest);
  if (!there) return there.error().code == Errc::not_found ? Result<>() : failure_of(there);
  if (there->store != surveyed_.store) return {};
  has_compared_ids_ = is_nbd_uri(plan_.source) || is_nbd_uri(plan_.destination);
  if (!has_compared_ids_) return same_store();
  observer_.report(Severity::warning,
                   "the source and the destination have the same id; unless one is on a clone "
                   "of the other's disk, they are the same store, and this makes no backup");
  return {};
}

Result<Transfer::Outcome> Pass::run(ShardJob& job) {
  const SendRoute route{source_, destination_, job.name, totals_, observer_, must_pause_};
  if (job.from == Epoch{}) VARVE_TRY(check_ids_differ(job.name));
  const std::function prepare = [&](const std::string& name) -> Result<> {
    VARVE_TRY(discard_divergence(route, job, name));
    return check_can_go_on(route, job, name);
  };
  // A shard may be missing there only because a volume that is gone since gave it another name.
  const auto is_missing_there = [&] {
    const Result<HistoryReply> there = destination_.snapshots(job.name, kNewest);
    return !there && there.error().code == Errc::not_found;
  };
  if (job.renames != surveyed_.renames || is_missing_there())
    VARVE_TRY(follow_renames(route, prepare));
  job.renames = surveyed_.renames;
  VARVE_TRY(discard_divergence(route, job, job.name));
  job.may_discard = false;
  return catch_up(route, job);
}

}  // namespace varve
