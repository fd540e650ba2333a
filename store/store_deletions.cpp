// The calls of a Store that delete snapshots or a volume, and those that foresee what that frees.

#include "store/engine/commands.h"
#include "store/engine/describe.h"
#include "store/engine/lookup.h"
#include "store/epoch/forecast.h"
#include "store/epoch/retention.h"
#include "store/epoch/rules.h"
#include "store/store.h"

namespace varve {
namespace {

Result<Plan> plan_slip(const Catalog& catalog, const std::string& name, Epoch before) {
  return find_shard(catalog, name).map([&](const Shard* shard) {
    return Plan{{.kind = Command::Kind::slip, .shard = shard->id, .epoch = before}};
  });
}

Result<Plan> plan_drop(const Catalog& catalog, const ExportName& snapshot,
                       std::optional<Epoch> through) {
  const Result<Shard*> shard = find_shard(catalog, snapshot.name);
  if (!shard) return failure_of(shard);
  // By number, dropping what is gone already succeeds.
  const Result<Epoch> epoch = snapshot.kind == ExportName::Kind::snapshot
                                  ? snapshot.epoch
                                  : find_snapshot(**shard, snapshot);
  if (!epoch) return failure_of(epoch);
  if (through && *through < *epoch) {
    return fail(Errc::invalid,
                "the range ends at {}, before its start at {}; name the older snapshot first",
                raw(*through), raw(*epoch));
  }
  return Plan{{.kind = Command::Kind::drop,
               .shard = (*shard)->id,
               .epoch = *epoch,
               .through = through.value_or(Epoch{})}};
}

Result<Plan> plan_remove(const Catalog& catalog, const std::string& name, bool force) {
  VARVE_TRY(check_name(name));
  const Result<Volume*> found = find_volume(catalog, name);
  if (!found) return failure_of(found);
  const Volume& volume = **found;
  const Shard& shard = *volume.shard;
  if (shard.live_volumes().size() == 1 && shard.hce != Epoch{} && !force) {
    VARVE_TRY(check_unprotected_after(shard, Epoch{}));
    return fail(Errc::busy,
                "{} has snapshots, which would go with it; `varve send` copies them to another "
                "store, and --force removes them all",
                quote(name));
  }
  const auto displaces = [id = volume.id](const Attachment& open) { return open.volume == id; };
  return Plan{volume_command(Command::Kind::remove, volume), displaces, force};
}

/// Waits until the shard's writes up to the HCE, or else up to staging, are in the ledger.
Task<> await_ledger(Engine& engine, std::string name, bool with_staging, Duration timeout) {
  const auto is_behind = [&] {
    const Result<Shard*> shard = find_shard(engine.catalog, name);
    return shard && std::ranges::any_of((*shard)->volumes, [&](const Volume* volume) {
             const Epoch last = with_staging ? volume->shard->staging : volume->shard->hce;
             return !volume->steps.empty() && volume->steps.front()->epoch <= last;
           });
  };
  if (timeout == Duration{} || !engine.takes_writes() || !is_behind()) co_return;
  const Instant deadline = engine.executor.now() + timeout;
  std::ignore = co_await engine.await_checkpoint(deadline);
  if (is_behind() && engine.is_reclaiming()) std::ignore = co_await engine.await_idle(deadline);
}

Task<Result<Forecast>> forecast_plan(Engine& engine, std::string name,
                                     std::function<Result<Plan>()> make_plan, Duration timeout) {
  const auto vetted = [&]() -> Result<Plan> {
    Result<Plan> plan = make_plan();
    if (plan) VARVE_TRY(check_plan(engine, *plan));
    return plan;
  };
  Result<Plan> plan = vetted();
  if (plan) {
    co_await await_ledger(engine, name, plan->command.kind == Command::Kind::remove, timeout);
    plan = vetted();
  }
  if (!plan) co_return co_await durable_refusal(engine, plan.error());

  Command command = plan->command;
  const Shard& shard = engine.catalog.shards.at(command.shard);
  const Volume* removed = engine.catalog.find(command.volume);
  if (removed != nullptr && shard.live_volumes().size() == 1) command.through = shard.hce;
  std::vector<Epoch> dropped;
  std::vector<Epoch> spared;
  for (const Epoch epoch : snapshots_covered_by(shard, command)) {
    (shard.snapshots.at(epoch).is_protected ? spared : dropped).push_back(epoch);
  }
  Forecast forecast =
      co_await forecast_deletion(engine.catalog, engine.index, shard, dropped, removed);
  forecast.spared = std::move(spared);
  co_return forecast;
}

}  // namespace

Task<Result<>> Store::slip(std::string name, Epoch before) {
  return carry_out(*engine_, actor_,
                   [=, this] { return plan_slip(engine_->catalog, name, before); });
}

Task<Result<>> Store::drop(ExportName snapshot, std::optional<Epoch> through) {
  return carry_out(*engine_, actor_,
                   [=, this] { return plan_drop(engine_->catalog, snapshot, through); });
}

Task<Result<>> Store::remove(std::string name, bool force) {
  return carry_out(*engine_, actor_,
                   [=, this] { return plan_remove(engine_->catalog, name, force); });
}

Task<Result<Forecast>> Store::forecast_slip(std::string name, Epoch before, Duration timeout) {
  const auto plan = [=, this] { return plan_slip(engine_->catalog, name, before); };
  return forecast_plan(*engine_, name, plan, timeout);
}

Task<Result<Forecast>> Store::forecast_drop(ExportName snapshot, std::optional<Epoch> through,
                                            Duration timeout) {
  const auto plan = [=, this] { return plan_drop(engine_->catalog, snapshot, through); };
  return forecast_plan(*engine_, snapshot.name, plan, timeout);
}

Task<Result<Forecast>> Store::forecast_remove(std::string name, bool force, Duration timeout) {
  const auto plan = [=, this] { return plan_remove(engine_->catalog, name, force); };
  return forecast_plan(*engine_, name, plan, timeout);
}

Task<Result<Forecast>> Store::forecast_thinning(std::string name, KeepRule rule, Duration timeout) {
  if (rule != KeepRule{}) co_await await_ledger(*engine_, name, false, timeout);
  const Result<Shard*> shard = find_shard(engine_->catalog, name);
  if (!shard) co_return failure_of(shard);
  if (rule == KeepRule{}) co_return Forecast{};
  const std::vector<Epoch> expired = expired_snapshots(describe_shard(**shard).snapshots, rule);
  co_return co_await forecast_deletion(engine_->catalog, engine_->index, **shard, expired, nullptr);
}

}  // namespace varve
