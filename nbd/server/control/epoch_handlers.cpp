#include "nbd/server/control/handlers.h"

namespace varve {
namespace {

Result<ShardEpochs> epochs_now(const Store& store, const std::string& name) {
  return store.shard_summary(name).map(epochs_of);
}

Answer<CommitReply> handle_commit(Job& job, const CommitRequest& request) {
  if (request.flush_only && (request.sync || !request.label.empty())) {
    co_return fail(Errc::invalid,
                   "a flush-only commit makes no snapshot, so it cannot have --sync or a label");
  }
  const CommitOptions options{request.epoch, request.label, request.flush_only};
  const Result<CommitOutcome> outcome =
      co_await job.scheduler.commit(request.name, options, request.sync);
  VARVE_CO_TRY(outcome);
  const Result<ShardEpochs> epochs = epochs_now(job.store, request.name);
  VARVE_CO_TRY(epochs);
  // An epoch that was committed before may have been dropped since, or never had a snapshot.
  const ExportName snapshot{.name = request.name,
                            .kind = ExportName::Kind::snapshot,
                            .epoch = outcome->snapshot.value_or(Epoch{})};
  co_return CommitReply{.epochs = *epochs,
                        .epoch = outcome->snapshot.value_or(outcome->closed),
                        .closed_epoch = outcome->closed,
                        .snapshot = job.store.epoch_of(snapshot).has_value(),
                        .label = request.label};
}

Answer<ShardEpochs> handle_flush(Job& job, const FlushRequest& request) {
  VARVE_CO_TRY(co_await job.store.flush(request.name, request.epoch));
  co_return epochs_now(job.store, request.name);
}

Answer<ShardEpochs> handle_abort(Job& job, const AbortRequest& request) {
  Task<Result<>> command = job.store.abort(request.name, request.epoch, request.force);
  VARVE_CO_TRY(co_await job.scheduler.apply(request.name, std::move(command)));
  co_return epochs_now(job.store, request.name);
}

Answer<RollbackReply> handle_rollback(Job& job, const RollbackRequest& request) {
  const std::string& name = request.name;
  std::optional<Epoch> to;
  if (!request.to.empty()) {
    const Result<Epoch> found =
        parse_export_name(name + "@" + request.to).and_then([&](const ExportName& target) {
          const bool is_number = target.kind == ExportName::Kind::snapshot;
          return is_number ? Result<Epoch>(target.epoch) : job.store.epoch_of(target);
        });
    VARVE_CO_TRY(found);
    to = *found;
  }
  VARVE_CO_TRY(co_await job.scheduler.apply(name, job.store.rollback(name, to, request.force)));
  const Result<ShardEpochs> epochs = epochs_now(job.store, name);
  VARVE_CO_TRY(epochs);
  co_return RollbackReply{*epochs, to.value_or(epochs->hce)};
}

Answer<DropReply> handle_slip(Job& job, const SlipRequest& request) {
  const Result<ShardInfo> shard = job.store.shard(request.name);
  VARVE_CO_TRY(shard);
  VARVE_CO_TRY(co_await job.store.slip(request.name, request.epoch));
  co_return DropReply{epochs_of(*shard), dropped_since(*shard, job.store, request.name)};
}

Answer<DropReply> handle_drop(Job& job, const DropRequest& request) {
  const ExportName& snapshot = request.snapshot;
  const Result<Epoch> kept = job.store.epoch_of(snapshot);
  const Result<ShardEpochs> epochs = epochs_now(job.store, snapshot.name);
  VARVE_CO_TRY(epochs);
  VARVE_CO_TRY(co_await job.store.drop(snapshot));
  DropReply reply{*epochs};
  if (kept) reply.dropped.push_back(*kept);
  co_return reply;
}

}  // namespace

ShardEpochs epochs_of(const ShardInfo& shard) {
  return {shard.name, shard.hce, shard.staging, shard.intent_logs};
}

std::vector<Epoch> dropped_since(const ShardInfo& before, const Store& store,
                                 const std::string& name) {
  const ShardInfo after = store.shard(name).value_or(ShardInfo{});
  std::vector<Epoch> dropped;
  for (const SnapshotInfo& snapshot : before.snapshots) {
    if (!std::ranges::binary_search(after.snapshots, snapshot.epoch, {}, &SnapshotInfo::epoch)) {
      dropped.push_back(snapshot.epoch);
    }
  }
  return dropped;
}

std::vector<Handler> epoch_handlers() {
  return {handle_commit, handle_flush, handle_abort, handle_rollback, handle_slip, handle_drop};
}

}  // namespace varve
