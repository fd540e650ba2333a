// The calls of a Store that make a clone, make one anew, and free one from its origin.

#include <ranges>

#include "store/engine/commands.h"
#include "store/engine/describe.h"
#include "store/engine/lookup.h"
#include "store/epoch/rules.h"
#include "store/epoch/usage.h"
#include "store/store.h"

namespace varve {
namespace {

/// Makes the command's volume a clone of the snapshot.
Result<const Volume*> fill_in_origin(Engine& engine, const ExportName& snapshot, Command& command) {
  const Result<VolumeAt> origin = find_volume_at(engine.catalog, snapshot);
  if (!origin) return failure_of(origin);
  VARVE_TRY(check_can_be_origin(engine.catalog, *origin->volume));
  command.origin = origin->volume->id;
  command.epoch = origin->epoch;
  command.size_bytes = origin->volume->size_at(origin->epoch);
  command.lineage = Lineage::from_random(engine.executor.random());
  return origin->volume;
}

/// A chain that is too deep may be about to be shortened.
Task<> await_room_in_chain(Engine& engine, ExportName snapshot) {
  constexpr Duration kLongest = std::chrono::minutes(1);
  const Instant deadline = engine.executor.now() + kLongest;
  while (engine.takes_writes() && engine.is_reclaiming() && engine.executor.now() < deadline) {
    const Result<VolumeAt> origin = find_volume_at(engine.catalog, snapshot);
    if (!origin || check_can_be_origin(engine.catalog, *origin->volume)) co_return;
    engine.wake();
    co_await engine.progress.wait_until(deadline);
  }
}

/// Whether a volume that no snapshot holds may differ from how it was created.
Task<bool> may_have_writes(Engine& engine, VolumeId id) {
  bool has_writes = true;
  const auto look = [&](Transaction& transaction) {
    const Volume* volume = engine.catalog.find(id);
    if (volume == nullptr) return;
    for (const std::shared_ptr<Step>& step : volume->steps | std::views::reverse) {
      has_writes = step->kind != Step::Kind::undo;
      if (step->kind != Step::Kind::write || !step->layer.empty()) return;
    }
    has_writes = transaction.first_key(rows_of(IndexTable::head, owner_of(id))).has_value();
  };
  const Result<> looked = co_await engine.index.run(look);
  co_return has_writes || !looked;
}

Result<> check_quota_allows(const Engine& engine, VolumeId id, std::uint64_t copied_bytes) {
  const Volume* volume = engine.catalog.find(id);
  const std::uint64_t quota = volume != nullptr ? volume->settings.get(kQuota) : 0;
  if (quota == 0) return {};
  const std::uint64_t after =
      engine.accounts.held_bytes(*volume).value_or(0) + unindexed_bytes_of(*volume) + copied_bytes;
  if (after <= quota) return {};
  return fail(Errc::no_space, "after a split {} would use {} MiB, more than its quota; raise that",
              quote(volume->name), round_up(after, kMiB) / kMiB);
}

}  // namespace

Task<Result<>> Store::clone(ExportName snapshot, std::string new_name, std::string shard,
                            Settings settings) {
  co_await await_room_in_chain(*engine_, snapshot);
  const std::function make_plan = [&]() -> Result<Plan> {
    Plan plan = plan_create(engine_->catalog, {.name = new_name, .shard = shard});
    const Result<const Volume*> origin = fill_in_origin(*engine_, snapshot, plan.command);
    VARVE_TRY(origin);
    plan.command.volume_settings = (*origin)->settings.inherited();
    plan.command.volume_settings.update(settings.only(Setting::Scope::volume));
    return plan;
  };
  co_return co_await carry_out(*engine_, actor_, make_plan);
}

Task<Result<>> Store::reset(std::string name, ExportName snapshot, bool force) {
  co_await await_room_in_chain(*engine_, snapshot);
  // The volume, and its revision, when it was found to have no writes.
  std::optional<std::pair<VolumeId, std::uint64_t>> untouched;
  if (const Result<Volume*> found = find_volume(engine_->catalog, name); found && !force) {
    untouched = {(*found)->id, (*found)->revision};
    const bool has_writes = co_await may_have_writes(*engine_, untouched->first);
    if (has_writes) untouched.reset();
  }
  const std::function make_plan = [&]() -> Result<Plan> {
    VARVE_TRY(check_name(name));
    const Result<Volume*> found = find_volume(engine_->catalog, name);
    VARVE_TRY(found);
    const Volume& volume = **found;
    const auto displaces = [id = volume.id](const Attachment& open) { return open.volume == id; };
    Plan plan{volume_command(Command::Kind::reset, volume), displaces, force};
    VARVE_TRY(fill_in_origin(*engine_, snapshot, plan.command));
    VARVE_TRY(check_command(engine_->catalog, plan.command));
    const bool has_snapshots = volume.shard->live_volumes().size() == 1
                                   ? volume.shard->hce != Epoch{}
                                   : volume.created <= volume.shard->hce;
    if (force || (!has_snapshots && untouched == std::pair(volume.id, volume.revision)))
      return plan;
    return fail(Errc::busy, "{} has {} of its own, which a reset discards; use --force",
                quote(name), has_snapshots ? "snapshots" : "writes");
  };
  co_return co_await carry_out(*engine_, actor_, make_plan);
}

Task<Result<>> Store::split(std::string name) {
  const std::function make_plan = [&]() -> Result<Plan> {
    VARVE_TRY(check_name(name));
    return find_volume(engine_->catalog, name).map([](const Volume* volume) {
      return Plan{volume_command(Command::Kind::split, *volume)};
    });
  };
  const Result<Plan> plan = make_plan();
  const Result<> allowed =
      plan.and_then([&](const Plan& made) { return check_plan(*engine_, made); });
  if (!allowed) co_return co_await durable_refusal(*engine_, allowed.error());
  VARVE_CO_TRY(engine_->takes_writes());

  // What the clone has overwritten, and what a removed origin gives up, must be in the index.
  if (!is_idle()) std::ignore = co_await await_idle(std::chrono::seconds(5));
  // Splits that are under way will take their share too.
  std::set<VolumeId> volumes = engine_->catalog.splitting;
  volumes.insert(plan->command.volume);
  std::uint64_t needed = 0;
  for (const VolumeId id : volumes) {
    const Volume* volume = engine_->catalog.find(id);
    if (id != plan->command.volume && (volume == nullptr || !volume->split || !volume->is_live()))
      continue;
    const Result<Splitter::Needs> needs = co_await engine_->splitter.needs_of(id);
    if (needs) needed += needs->store_bytes;
    if (id != plan->command.volume) continue;
    VARVE_CO_TRY(needs);
    VARVE_CO_TRY(check_quota_allows(*engine_, id, needs->volume_bytes));
  }
  // The index grows too, and keeps a reserve in proportion.
  needed += needed / 32;
  if (needed > describe_store(*engine_).free_bytes) {
    std::ignore = co_await engine_->await_checkpoint(Instant::max());
  }
  if (const std::uint64_t free = describe_store(*engine_).free_bytes; needed > free) {
    co_return fail(Errc::no_space,
                   "splitting {} needs about {} MiB, and the store has {} MiB free; grow it with "
                   "`varve resize`, or free some space",
                   quote(name), round_up(needed, kMiB) / kMiB, free / kMiB);
  }
  co_return co_await carry_out(*engine_, actor_, make_plan);
}

}  // namespace varve
