#include "nbd/server/control/handlers.h"

namespace varve {
namespace {

Result<ShardEpochs> epochs_now(const Store& store, const std::string& name) {
  return store.shard_summary(name).map(epochs_of);
}

/// Nothing for the empty text. A number need not be that of a snapshot.
Result<std::optional<Epoch>> find_epoch(const Store& store, const std::string& name,
                                        const std::string& epoch_or_label) {
  if (epoch_or_label.empty()) return std::nullopt;
  return parse_export_name(name + "@" + epoch_or_label).and_then([&](const ExportName& target) {
    const bool is_number = target.kind == ExportName::Kind::snapshot;
    return is_number ? Result<Epoch>(target.epoch) : store.epoch_of(target);
  });
}

Answer<CommitReply> handle_commit(Job& job, const CommitRequest& request) {
  if (request.flush_only && (request.sync || !request.label.empty())) {
    co_return fail(Errc::invalid,
                   "a flush-only commit makes no snapshot, so it cannot have --sync or a label");
  }
  const CommitOptions options{request.epoch, request.label, request.flush_only, request.move};
  const Result<CommitOutcome> outcome =
      co_await job.scheduler.commit(request.name, options, request.sync, job.store.actor());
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
  const Result<std::optional<Epoch>> to = find_epoch(job.store, name, request.to);
  VARVE_CO_TRY(to);
  VARVE_CO_TRY(co_await job.scheduler.apply(name, job.store.rollback(name, *to, request.force)));
  const Result<ShardEpochs> epochs = epochs_now(job.store, name);
  VARVE_CO_TRY(epochs);
  co_return RollbackReply{*epochs, to->value_or(epochs->hce)};
}

/// `command` is left undone in a dry run.
Answer<DropReply> delete_snapshots(Job& job, std::string name, Task<Result<Forecast>> look_ahead,
                                   Task<Result<>> command, bool is_dry_run) {
  const Result<Forecast> forecast = co_await look_ahead;
  VARVE_CO_TRY(forecast);
  const Result<ShardEpochs> epochs = epochs_now(job.store, name);
  VARVE_CO_TRY(epochs);
  if (!is_dry_run) VARVE_CO_TRY(co_await command);
  co_return DropReply{*epochs, forecast->dropped, Freed::by(*forecast)};
}

Answer<DropReply> handle_slip(Job& job, const SlipRequest& request) {
  const auto& [name, epoch, is_dry_run] = request;
  return delete_snapshots(job, name,
                          job.store.forecast_slip(name, epoch, job.options.await_idle_timeout),
                          job.store.slip(name, epoch), is_dry_run);
}

Answer<DropReply> handle_drop(Job& job, const DropRequest& request) {
  const ExportName& first = request.snapshot;
  const Result<std::optional<Epoch>> last = find_epoch(job.store, first.name, request.through);
  VARVE_CO_TRY(last);
  Answer<DropReply> deletion = delete_snapshots(
      job, first.name, job.store.forecast_drop(first, *last, job.options.await_idle_timeout),
      job.store.drop(first, *last), request.dry_run);
  co_return co_await deletion;
}

/// Runs a command on one snapshot in turn with the shard's thinning, which may be about to drop it.
/// Gives its shard and its epoch.
Answer<LabelReply> change_snapshot(Job& job, ExportName snapshot, Task<Result<>> command) {
  const Result<ShardEpochs> epochs = epochs_now(job.store, snapshot.name);
  const Result<Epoch> epoch = job.store.epoch_of(snapshot);
  VARVE_CO_TRY(co_await job.scheduler.apply(snapshot.name, std::move(command), Thinning::off));
  co_return LabelReply{epochs.value_or(ShardEpochs{}).shard, epoch.value_or(Epoch{})};
}

Answer<LabelReply> handle_label(Job& job, const LabelRequest& request) {
  const ExportName& snapshot = request.snapshot;
  const Result<Epoch> holder = job.store.epoch_of(
      {.name = snapshot.name, .kind = ExportName::Kind::label, .label = request.label});
  Task<Result<>> command = job.store.label(snapshot, request.label, request.move);
  Result<LabelReply> reply = co_await change_snapshot(job, snapshot, std::move(command));
  VARVE_CO_TRY(reply);
  reply->label = request.label;
  if (holder && *holder != reply->epoch) reply->moved_from = *holder;
  co_return reply;
}

Answer<ProtectReply> handle_protect(Job& job, const ProtectRequest& request) {
  const ExportName& snapshot = request.snapshot;
  Task<Result<>> command = job.store.protect(snapshot, !request.off);
  const Result<LabelReply> changed = co_await change_snapshot(job, snapshot, std::move(command));
  VARVE_CO_TRY(changed);
  co_return ProtectReply{changed->shard, changed->epoch, !request.off};
}

}  // namespace

ShardEpochs epochs_of(const ShardInfo& shard) {
  return {shard.name, shard.hce, shard.staging, shard.intent_logs};
}

std::vector<Handler> epoch_handlers() {
  return {handle_commit, handle_flush, handle_abort, handle_rollback,
          handle_slip,   handle_drop,  handle_label, handle_protect};
}

}  // namespace varve
