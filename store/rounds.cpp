#include "store/rounds.h"

#include "store/engine/commands.h"
#include "store/engine/lookup.h"

namespace varve {
namespace {

/// `make_round` is called at the instant when the command takes effect.
Task<Result<>> execute_on_round(Engine& engine, Actor actor, std::string name, Command::Kind kind,
                                std::function<Result<Round>(const Shard&)> make_round) {
  const std::function plan = [&]() -> Result<Plan> {
    const Result<Shard*> shard = find_shard(engine.catalog, name);
    VARVE_TRY(shard);
    return make_round(**shard).map([&](Round round) {
      return Plan{{.kind = kind, .shard = (*shard)->id, .round = std::move(round)}};
    });
  };
  co_return co_await carry_out(engine, actor, plan);
}

}  // namespace

Result<GroupState> Rounds::state() const {
  return find_shard(engine_.catalog, name_).map([](const Shard* shard) { return shard->group; });
}

Task<Result<>> Rounds::begin(Round round, bool may_be_closed) const {
  round.is_prepared = !round.is_batch();
  return execute_on_round(
      engine_, actor_, name_, Command::Kind::round, [round, may_be_closed](const Shard& shard) {
        if (may_be_closed || round.epoch >= shard.staging) return Result<Round>(round);
        return Result<Round>(fail(Errc::busy, "another commit closed epoch {} of {} first",
                                  raw(round.epoch), quote(shard.name)));
      });
}

Task<Result<>> Rounds::seal(RoundId batch) const {
  return execute_on_round(
      engine_, actor_, name_, Command::Kind::round, [batch](const Shard& shard) {
        Round round = shard.group.round.value_or(Round{});
        round.is_prepared = true;
        if (round.id == batch) return Result<Round>(round);
        return Result<Round>(fail(Errc::busy, "the batch for {} was discarded", quote(shard.name)));
      });
}

Task<Result<>> Rounds::commit(RoundId round) const {
  return execute_on_round(engine_, actor_, name_, Command::Kind::decide,
                          [round](const Shard&) { return Round{.id = round}; });
}

Task<Result<>> Rounds::cancel(RoundId round) const {
  return execute_on_round(engine_, actor_, name_, Command::Kind::cancel,
                          [round](const Shard&) { return Round{.id = round}; });
}

Task<Result<>> Rounds::settle(RoundId round, GroupMembers members) const {
  return execute_on_round(engine_, actor_, name_, Command::Kind::settle,
                          [round, members = std::move(members)](const Shard&) {
                            return Round{.id = round, .members = members};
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
