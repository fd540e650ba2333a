#include "store/rounds.h"

#include "store/engine/allowances.h"
#include "store/engine/commands.h"
#include "store/engine/lookup.h"
#include "store/epoch/round_rules.h"

namespace varve {
namespace {

Plan round_plan(Command::Kind kind, const Shard& shard, Round round, Flush flush = Flush::now) {
  return {.command = {.kind = kind, .shard = shard.id, .round = std::move(round)},
          .defers_flush = flush == Flush::deferred};
}

/// `make_plan` is called at the instant when the command takes effect.
Task<Result<>> execute_on_shard(Engine& engine, Actor actor, std::string name,
                                std::function<Result<Plan>(const Shard&)> make_plan) {
  const std::function plan = [&] {
    return find_shard(engine.catalog, name).and_then([&](const Shard* shard) {
      return make_plan(*shard);
    });
  };
  co_return co_await carry_out(engine, actor, plan);
}

Result<> check_may_begin(const Engine& engine, const Shard& shard, const Round& round, bool force) {
  if (round.action == Round::Action::rollback)
    VARVE_TRY(check_follows_no_reset(shard, round.epoch));
  if (force) return {};
  if (round.discards_writes())
    return check_displaces_nobody(engine, aborted_with(shard, round.epoch));
  if (!round.makes_snapshot() || round.epoch >= shard.staging) return {};
  return fail(Errc::busy, "another commit closed epoch {} of {} first", raw(round.epoch),
              quote(shard.name));
}

/// What a batch that came to nothing has used will be free again, so its grants get that back.
void refill_grants(Engine& engine, const std::string& name, bool was_committed) {
  const Result<Shard*> shard = find_shard(engine.catalog, name);
  if (!shard) return;
  for (const Volume* volume : (*shard)->volumes) {
    if (!engine.grants.has(volume->id)) continue;
    engine.grants.refill(volume->id, was_committed
                                         ? grantable_bytes(engine, *volume) / kGrantDivisor
                                         : engine.grants.size_of(volume->id));
  }
}

Task<Result<>> end_round(Engine& engine, std::string name, Task<Result<>> command, bool commits) {
  VARVE_CO_TRY(co_await command);
  refill_grants(engine, name, commits);
  co_return Result<>();
}

/// False if there is not enough space.
Result<bool> try_grant(Engine& engine, const std::string& shard, ClaimId holder,
                       const std::string& name, std::uint64_t least, std::uint64_t wanted) {
  const Result<Volume*> volume = find_volume(engine.catalog, name);
  VARVE_TRY(volume);
  if ((*volume)->shard->name != shard) {
    return fail(Errc::invalid, "{} is not a volume of {}", quote(name), quote(shard));
  }
  if ((*volume)->shard->has_batch_up_to(kForever)) return round_in_doubt(*(*volume)->shard);
  const std::uint64_t held = engine.grants.unused_of((*volume)->id);
  const std::uint64_t most = held + grantable_bytes(engine, **volume);
  if (least > most) return false;
  const std::uint64_t plenty = std::max(held, least + ((most - least) / kGrantDivisor));
  engine.grants.set((*volume)->id, holder, std::clamp(wanted, least, plenty));
  return true;
}

Task<Result<>> make_grant(Engine& engine, std::string shard, ClaimId holder, std::string name,
                          std::uint64_t least, std::uint64_t wanted, Duration longest) {
  VARVE_CO_TRY(engine.takes_writes());
  Result<bool> is_made = try_grant(engine, shard, holder, name, least, wanted);
  if (is_made == false) {
    co_await settle_reservations(engine, engine.catalog.live_shards.at(shard)->id, longest);
    is_made = try_grant(engine, shard, holder, name, least, wanted);
  }
  VARVE_CO_TRY(is_made);
  if (*is_made) co_return Result<>();
  co_return fail(
      Errc::no_space,
      "there is no space for {} more bytes in {}; grow the store or the volume's quota, or "
      "else trim or drop snapshots",
      least, quote(name));
}

}  // namespace

Result<GroupState> Rounds::state() const {
  return find_shard(engine_.catalog, name_).map([](const Shard* shard) { return shard->group; });
}

Task<Result<>> Rounds::begin(Round round, bool force, Flush flush) const {
  round.is_prepared = !round.is_batch();
  const auto plan = [&engine = engine_, round, force, flush](const Shard& shard) -> Result<Plan> {
    Round own = round;
    if (own.action == Round::Action::abort && own.epoch == Epoch{}) own.epoch = shard.staging;
    // However late it is committed, a slip must not reach snapshots that are yet to be made.
    if (own.action == Round::Action::slip) own.epoch = std::min(own.epoch, shard.hce);
    VARVE_TRY(check_may_begin(engine, shard, own, force));
    if (!shard.group.round) refill_grants(engine, shard.name, false);
    return round_plan(Command::Kind::round, shard, std::move(own), flush);
  };
  return execute_on_shard(engine_, actor_, name_, plan);
}

Task<Result<>> Rounds::seal(RoundId batch, Flush flush) const {
  return execute_on_shard(engine_, actor_, name_, [=](const Shard& shard) -> Result<Plan> {
    Round round = shard.group.round.value_or(Round{});
    round.is_prepared = true;
    if (round.id == batch) return round_plan(Command::Kind::round, shard, std::move(round), flush);
    return fail(Errc::busy, "the batch for {} was discarded", quote(shard.name));
  });
}

Task<Result<>> Rounds::commit(RoundId round) const {
  const std::function plan = [round](const Shard& shard) -> Result<Plan> {
    Plan decision = round_plan(Command::Kind::decide, shard, {.id = round});
    if (shard.group.round && shard.group.round->discards_writes()) {
      decision.displaces = aborted_with(shard, shard.group.round->epoch);
      decision.force = true;
    }
    return decision;
  };
  return end_round(engine_, name_, execute_on_shard(engine_, actor_, name_, plan), true);
}

Task<Result<>> Rounds::cancel(RoundId round) const {
  const std::function plan = [round](const Shard& shard) -> Result<Plan> {
    return round_plan(Command::Kind::cancel, shard, {.id = round});
  };
  return end_round(engine_, name_, execute_on_shard(engine_, actor_, name_, plan), false);
}

Task<Result<>> Rounds::settle(RoundId round, GroupMembers members) const {
  return execute_on_shard(
      engine_, actor_, name_, [round, members = std::move(members)](const Shard& shard) {
        return round_plan(Command::Kind::settle, shard, {.id = round, .members = members});
      });
}

Task<Result<>> Rounds::grant(ClaimId holder, std::string volume, std::uint64_t least,
                             std::uint64_t wanted, Duration longest) const {
  return make_grant(engine_, name_, holder, std::move(volume), least, wanted, longest);
}

void Rounds::end_grants(ClaimId holder) const { engine_.grants.end(holder); }

std::map<std::string, std::uint64_t> Rounds::grants() const {
  std::map<std::string, std::uint64_t> sizes;
  const Result<Shard*> shard = find_shard(engine_.catalog, name_);
  for (const Volume* volume : shard ? (*shard)->live_volumes() : std::vector<Volume*>()) {
    if (engine_.grants.has(volume->id)) sizes[volume->name] = engine_.grants.size_of(volume->id);
  }
  return sizes;
}

bool Rounds::takes_any_writer() const {
  const Result<Shard*> shard = find_shard(engine_.catalog, name_);
  return shard && std::ranges::none_of((*shard)->volumes, [](const Volume* volume) {
           const Settings& settings = volume->settings;
           return settings.get(kExclusive) || !volume->evicted.empty() ||
                  settings.get(kLimitIops) != 0 || settings.get(kLimitBandwidth) != 0;
         });
}

void Rounds::pause(Duration longest) const {
  if (const Result<Shard*> shard = find_shard(engine_.catalog, name_)) {
    engine_.pauses.begin((*shard)->id, longest);
  }
}

bool Rounds::resume() const {
  const Result<Shard*> shard = find_shard(engine_.catalog, name_);
  return shard && engine_.pauses.end((*shard)->id);
}

}  // namespace varve
