#include "store/engine/allowances.h"

#include "iouring/descriptor.h"
#include "store/api/names.h"

namespace varve {
namespace {

/// Reclaiming that takes longer may be stuck, and is not waited for.
constexpr std::chrono::seconds kLongestReclaimWait{30};
constexpr std::chrono::milliseconds kReclaimPollPeriod{20};

static_assert(kGrantBytesPerPiece >= kChunkOverheadBytes + kIndexGrowthPerEntry);

enum class Obstacle : std::uint8_t { none, unloaded, quota, reservations };

Obstacle obstacle_to(const Engine& engine, const Demand& demand, bool counts_backlog) {
  const Volume* volume = engine.catalog.find(demand.volume);
  // Such a write is refused for a better reason.
  if (volume == nullptr || !volume->is_live()) return Obstacle::none;
  const std::uint64_t quota = volume->settings.get(kQuota);
  if (quota > 0 || volume->settings.get(kReserve) != Reservation{}) {
    const std::optional<std::uint64_t> held = engine.accounts.held_bytes(*volume);
    if (!held) return Obstacle::unloaded;
    const std::uint64_t taken = *held + (counts_backlog ? backlog_bytes_of(*volume) : 0) +
                                engine.grants.unused_of(volume->id);
    if (quota > 0 && demand.added.bytes > 0 && taken + demand.added.bytes > quota) {
      return Obstacle::quota;
    }
  }
  const SpaceBudget budget = engine.budget();
  if (budget.set_aside_bytes() == 0 || is_reserved(engine, demand)) return Obstacle::none;
  const std::int64_t free = budget.unreserved_bytes(counts_backlog);
  // Trims are the way out, but small ones add to the index without bound.
  const bool fits = demand.tier == Tier::write
                        ? free >= static_cast<std::int64_t>(cost_of(demand.added))
                        : demand.length >= kWindowBytes ||
                              free >= -static_cast<std::int64_t>(budget.limit_bytes() / 64);
  return fits ? Obstacle::none : Obstacle::reservations;
}

bool is_reclaiming(const Engine& engine, const Volume& volume) {
  const auto waits_for_reclaimer = [&](const std::shared_ptr<Step>& step) {
    return step->kind != Step::Kind::write ||
           (step->layer.has_rows && step->epoch <= volume.shard->staging);
  };
  return engine.catalog.recyclable.contains(volume.shard->id) || !volume.sweeps.empty() ||
         std::ranges::any_of(volume.steps, waits_for_reclaimer);
}

bool has_backlog(const Volume& volume) {
  return std::ranges::any_of(volume.steps, [](const std::shared_ptr<Step>& step) {
    return !step->layer.recent.empty() || !step->layer.frozen.empty();
  });
}

Failure refusal_for(Engine& engine, Volume& volume, Obstacle obstacle) {
  Failure refusal =
      obstacle == Obstacle::quota
          ? fail(Errc::no_space,
                 "{} has reached its quota; raise that, or else trim or drop snapshots",
                 quote(volume.name))
          : fail(Errc::no_space,
                 "the store is full, but for what is reserved; grow it (`varve resize`), or else "
                 "trim, drop snapshots or remove volumes");
  if (engine.executor.now() >= volume.quiet_until) {
    volume.quiet_until = engine.executor.now() + std::chrono::minutes(10);
    engine.report(Severity::warning, fmt::format("a write to {} was refused: {}",
                                                 quote(volume.name), refusal.value().message));
  }
  return refusal;
}

bool closes_staging(const Shard& shard, const Command& command) {
  if (command.kind == Command::Kind::round) return command.round.epoch >= shard.staging;
  return (command.kind == Command::Kind::commit || command.kind == Command::Kind::close) &&
         command.epoch >= shard.staging;
}

Result<> check_is_within_quota(const std::string& name, const Settings& settings,
                               std::uint64_t size_bytes) {
  const std::uint64_t quota = settings.get(kQuota);
  if (quota == 0 || settings.get(kReserve).bytes_for(size_bytes) <= quota) return {};
  return fail(Errc::invalid, "{} would reserve more than its quota; change one of the two",
              quote(name));
}

/// By how much the command raises what is set aside for a volume, or pins its backlog.
Result<std::uint64_t> rise_for(const Engine& engine, const Volume& volume, const Command& command) {
  const std::uint64_t cost = cost_of_reservation(volume, volume.settings, volume.size());
  if (closes_staging(*volume.shard, command)) {
    return cost == 0 ? 0
                     : cost - engine.accounts.set_aside_for(volume.id) + backlog_bytes_of(volume);
  }
  const bool goes_back =
      command.kind == Command::Kind::rollback || command.kind == Command::Kind::rewind;
  if (goes_back) {
    return std::max(cost_of_reservation(volume.settings, volume.size_at(command.epoch)), cost) -
           cost;
  }
  const bool is_resized =
      command.kind == Command::Kind::resize || command.kind == Command::Kind::reset;
  if ((!is_resized && command.kind != Command::Kind::set) ||
      (command.volume != VolumeId{} && command.volume != volume.id)) {
    return 0;
  }
  Settings settings = volume.settings;
  settings.update(command.volume_settings);
  const std::uint64_t size = is_resized ? command.size_bytes : volume.size();
  VARVE_TRY(check_is_within_quota(volume.name, settings, size));
  const std::uint64_t counted = std::max(cost, engine.accounts.staged_by(volume).stored_bytes);
  return std::max(cost_of_reservation(volume, settings, size), counted) - counted;
}

}  // namespace

bool is_granted(const Engine& engine, const Demand& demand) {
  return demand.is_to_batch && engine.grants.unused_of(demand.volume) >= cost_of(demand.added);
}

bool is_reserved(const Engine& engine, const Demand& demand) {
  if (is_granted(engine, demand)) return true;
  if (!engine.accounts.has_limits() || !demand.is_to_staging) return false;
  const Volume* volume = engine.catalog.find(demand.volume);
  return volume != nullptr && engine.accounts.covers(*volume, demand.length);
}

bool is_allowed(const Engine& engine, const Demand& demand) {
  if (!engine.accounts.has_limits() && engine.grants.set_aside_bytes() == 0) return true;
  return is_granted(engine, demand) || obstacle_to(engine, demand, true) == Obstacle::none;
}

Task<Result<>> await_allowance(Engine& engine, Demand demand) {
  const Instant deadline = engine.executor.now() + kLongestReclaimWait;
  for (bool has_waited = false; !is_allowed(engine, demand);) {
    VARVE_CO_TRY(engine.takes_writes());
    if (engine.media.full_host().is_overdue()) co_return FullHost::refusal();
    const Obstacle lasting = obstacle_to(engine, demand, false);
    if (lasting == Obstacle::unloaded) {
      VARVE_CO_TRY(co_await engine.accounts.load(demand.volume));
      continue;
    }
    Volume& volume = engine.catalog.volumes.at(demand.volume);
    const Backlog backlog = engine.schedule.backlog();
    const bool is_behind =
        has_backlog(volume) || (lasting != Obstacle::quota && cost_of(backlog) > backlog.reserved);
    const bool frees =
        lasting == Obstacle::quota ? is_reclaiming(engine, volume) : engine.is_reclaiming();
    if (lasting == Obstacle::none || (is_behind && !std::exchange(has_waited, true))) {
      VARVE_CO_TRY(co_await engine.await_checkpoint(Instant::max()));
    } else if (frees && engine.executor.now() < deadline) {
      co_await engine.executor.sleep(kReclaimPollPeriod);
    } else {
      co_return refusal_for(engine, volume, lasting);
    }
  }
  co_return Result<>();
}

std::uint64_t grantable_bytes(const Engine& engine, const Volume& volume) {
  const auto free =
      static_cast<std::uint64_t>(std::max<std::int64_t>(engine.budget().unreserved_bytes(true), 0));
  const std::uint64_t quota = volume.settings.get(kQuota);
  if (quota == 0) return free;
  const std::uint64_t taken = engine.accounts.held_bytes(volume).value_or(quota) +
                              backlog_bytes_of(volume) + engine.grants.unused_of(volume.id);
  return std::min(free, quota - std::min(quota, taken));
}

Result<> check_reservations(const Engine& engine, const Command& command) {
  const Shard* shard = engine.catalog.find(command.shard);
  std::uint64_t needed = 0;
  std::string name = command.name;
  if (command.kind == Command::Kind::create) {
    VARVE_TRY(check_is_within_quota(name, command.volume_settings, command.size_bytes));
    needed = cost_of_reservation(command.volume_settings, command.size_bytes);
  } else if (shard != nullptr &&
             (engine.accounts.has_limits() || command.kind == Command::Kind::set)) {
    for (const Volume* volume : shard->live_volumes()) {
      const Result<std::uint64_t> rise = rise_for(engine, *volume, command);
      VARVE_TRY(rise);
      if (*rise > 0) name = volume->name;
      needed += *rise;
    }
  }
  if (needed == 0) return {};
  const auto free =
      static_cast<std::uint64_t>(std::max<std::int64_t>(engine.budget().unreserved_bytes(true), 0));
  if (needed <= free) return {};
  const bool is_commit = shard != nullptr && closes_staging(*shard, command);
  return fail(Errc::no_space,
              "{}the reservation of {} needs {} MiB{}, and the store has {} MiB free; grow it, "
              "free some space, or reserve less",
              is_commit ? "to keep a snapshot, " : "", quote(name), round_up(needed, kMiB) / kMiB,
              command.kind == Command::Kind::create ? "" : " more", free / kMiB);
}

Task<> settle_reservations(Engine& engine, ShardId shard, Duration longest) {
  std::vector<VolumeId> volumes;
  if (const Shard* found = engine.catalog.find(shard)) {
    std::ranges::transform(found->volumes, std::back_inserter(volumes), &Volume::id);
  }
  for (const VolumeId id : volumes) std::ignore = co_await engine.accounts.load(id);
  if (engine.takes_writes()) {
    std::ignore = co_await engine.await_idle(engine.executor.now() +
                                             std::min<Duration>(longest, kLongestReclaimWait));
  }
}

}  // namespace varve
