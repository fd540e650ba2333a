#include "nbd/tools/send/pass.h"

#include "nbd/protocol/control/epoch_messages.h"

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
        fmt::format("cannot keep thinning from what the next send builds on: {}", error.message));
    return {};
  }

  const SendRoute& route_;
  std::string destination_id_;
  bool is_refused_ = false;
};

/// A snapshot can get its label after it was sent.
Result<> copy_late_labels(Endpoint& destination, const History& here, const History& there) {
  for (const SnapshotInfo& copy : there.snapshots) {
    const SnapshotInfo* original = here.find(copy);
    if (original == nullptr || original->label.empty() || !copy.label.empty()) continue;
    const Result<CommitReply> labelled =
        destination.call(CommitRequest{there.shard, copy.epoch, original->label});
    // A label that is in use there stays where it is.
    if (!labelled && labelled.error().code == Errc::closed) return failure_of(labelled);
  }
  return {};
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
  const Result<History> there = route.destination.history(route.shard, from);
  VARVE_TRY(there);
  SnapshotInfo base = there->snapshots.empty() ? SnapshotInfo{} : there->snapshots.back();
  const Result<History> here = route.source.history(route.shard, std::min(from, base.epoch));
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

}  // namespace

Failure same_store() {
  return fail(Errc::invalid,
              "the source and the destination are the same store, or halves of one mirror; 'varve "
              "clone' copies within a store");
}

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

}  // namespace varve
