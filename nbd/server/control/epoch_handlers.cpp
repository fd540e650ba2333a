#include "nbd/protocol/control/descriptions.h"
#include "nbd/server/control/handlers.h"
#include "nbd/server/control/shard_replies.h"

namespace varve {

Reply handle_commit(Job& job) {
  Request& request = job.request;
  const std::string name = request.name("name");
  const CommitOptions options{.epoch = request.epoch("epoch"),
                              .label = request.label("label"),
                              .flush_only = request.flag("flush_only")};
  const bool sync = request.flag("sync");
  VARVE_CO_TRY(request.finish());
  if (options.flush_only && (sync || !options.label.empty())) {
    co_return fail(Errc::invalid, "a flush-only commit makes no snapshot to sync or to label");
  }
  const Result<CommitOutcome> outcome = co_await job.scheduler.commit(name, options, sync);
  VARVE_CO_TRY(outcome);
  Result<Json> reply = describe_shard(job.store, name);
  VARVE_CO_TRY(reply);
  (*reply)["epoch"] = outcome->snapshot.value_or(outcome->closed);
  (*reply)["closed_epoch"] = outcome->closed;
  // An epoch that was committed before may have been dropped since, or never had a snapshot.
  const ExportName snapshot{.name = name,
                            .kind = ExportName::Kind::snapshot,
                            .epoch = outcome->snapshot.value_or(Epoch{})};
  (*reply)["snapshot"] = job.store.epoch_of(snapshot).has_value();
  (*reply)["label"] = options.label;
  co_return reply;
}

Reply handle_flush(Job& job) {
  const std::string name = job.request.name("name");
  const std::optional<Epoch> epoch = job.request.epoch("epoch");
  VARVE_CO_TRY(job.request.finish());
  VARVE_CO_TRY(co_await job.store.flush(name, epoch));
  co_return describe_shard(job.store, name);
}

Reply handle_abort(Job& job) {
  const std::string name = job.request.name("name");
  const std::optional<Epoch> epoch = job.request.epoch("epoch");
  const bool force = job.request.flag("force");
  VARVE_CO_TRY(job.request.finish());
  VARVE_CO_TRY(co_await job.scheduler.apply(name, job.store.abort(name, epoch, force)));
  co_return describe_shard(job.store, name);
}

Reply handle_rollback(Job& job) {
  const std::string name = job.request.name("name");
  const bool force = job.request.flag("force");
  std::optional<ExportName> target;
  if (job.request.has("to")) {
    const Result<ExportName> parsed = parse_export_name(name + "@" + job.request.text("to"));
    VARVE_CO_TRY(parsed);
    target = *parsed;
  }
  VARVE_CO_TRY(job.request.finish());

  std::optional<Epoch> to;
  if (target && target->kind == ExportName::Kind::snapshot) {
    to = target->epoch;
  } else if (target) {
    const Result<Epoch> found = job.store.epoch_of(*target);
    VARVE_CO_TRY(found);
    to = *found;
  }
  VARVE_CO_TRY(co_await job.scheduler.apply(name, job.store.rollback(name, to, force)));
  Result<Json> reply = describe_shard(job.store, name);
  VARVE_CO_TRY(reply);
  (*reply)["to"] = to.value_or(reply->at("hce").get<Epoch>());
  co_return reply;
}

Reply handle_slip(Job& job) {
  const std::string name = job.request.name("name");
  const Epoch before{job.request.number("epoch")};
  VARVE_CO_TRY(job.request.finish());
  const Result<ShardInfo> shard = job.store.shard(name);
  VARVE_CO_TRY(shard);
  VARVE_CO_TRY(co_await job.store.slip(name, before));
  Json reply = describe(*shard);
  reply["dropped"] = dropped_since(*shard, job.store, name);
  co_return reply;
}

Reply handle_drop(Job& job) {
  const ExportName snapshot = job.request.snapshot("snapshot");
  VARVE_CO_TRY(job.request.finish());
  const Result<Epoch> kept = job.store.epoch_of(snapshot);
  Result<Json> reply = describe_shard(job.store, snapshot.name);
  VARVE_CO_TRY(reply);
  VARVE_CO_TRY(co_await job.store.drop(snapshot));
  (*reply)["dropped"] = kept ? Json::array({*kept}) : Json::array();
  co_return reply;
}

}  // namespace varve
