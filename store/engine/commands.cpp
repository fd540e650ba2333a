#include "store/engine/commands.h"

#include "store/engine/allowances.h"
#include "store/epoch/journal.h"
#include "store/epoch/round_rules.h"
#include "store/epoch/rules.h"

namespace varve {
namespace {

Result<Plan> vetted_plan(Engine& engine, const std::function<Result<Plan>()>& make_plan) {
  Result<Plan> plan = make_plan();
  if (!plan) return plan;
  VARVE_TRY(check_plan(engine, *plan));
  VARVE_TRY(engine.takes_writes());
  return plan;
}

/// True for a command that can discard data, or make way for that.
bool is_destructive(const Catalog& catalog, const Command& command) {
  using Kind = Command::Kind;
  switch (command.kind) {
    case Kind::resize:
      return command.size_bytes < catalog.volumes.at(command.volume).size();
    case Kind::set:
      return command.import_mark == Command::ImportMark::incomplete ||
             command.shard_settings.get(kKeep) != KeepRule{};
    case Kind::decide:
      return effect_of(catalog, command).has_value();
    case Kind::protect:
      return !command.flag;
    default:
      return command.kind == Kind::remove || command.kind == Kind::abort ||
             command.kind == Kind::rollback || command.kind == Kind::slip ||
             command.kind == Kind::drop || command.kind == Kind::reset ||
             command.kind == Kind::rewind || command.kind == Kind::evict;
  }
}

const Volume* find_copy_of(const Catalog& catalog, const SnapshotOfLineage& wanted) {
  for (const auto& [id, volume] : catalog.volumes) {
    if (volume.lineage.id != wanted.lineage || !volume.exists_at(wanted.epoch) ||
        wanted.epoch < volume.lineage_since) {
      continue;
    }
    const Snapshot* snapshot = volume.shard->kept(wanted.epoch);
    if (snapshot != nullptr && snapshot->nonce == wanted.nonce) return &volume;
  }
  return nullptr;
}

}  // namespace

Result<> check_plan(const Engine& engine, const Plan& plan) {
  VARVE_TRY(check_command(engine.catalog, plan.command));
  const bool is_begin = plan.command.kind == Command::Kind::round;
  const std::optional<Command> effect =
      is_begin ? effect_of(engine.catalog, plan.command) : std::nullopt;
  VARVE_TRY(check_reservations(engine, effect ? *effect : plan.command));
  return plan.displaces && !plan.force ? check_displaces_nobody(engine, plan.displaces)
                                       : Result<>();
}

void log_command(Engine& engine, Command command, const Actor& actor) {
  Catalog& catalog = engine.catalog;
  if (const Recording recording = recording_of(catalog, command); recording != Recording::none) {
    command.actor = {actor.user.substr(0, kMaxUserBytes),
                     actor.is_routine || recording == Recording::routine};
    command.given_at = engine.executor.wall_time();
    if (!command.actor.is_routine && is_destructive(catalog, command)) {
      engine.report(Severity::info,
                    fmt::format("{} by {}", journal_entry_for(catalog, command).command,
                                quote(command.actor.user)));
    }
  }
  const Shard* before = catalog.find(command.shard);
  const bool is_batch_step =
      command.is_group_command() && (command.round.is_batch() || before->has_batch_up_to(kForever));
  engine.log.append(command);
  apply_command(catalog, command);
  // A command can add an entry to a table of each volume of its shard.
  const Shard* shard = catalog.find(command.shard);
  if (shard != nullptr) engine.accounts.follow(*shard);
  // A reset may have made a new shard.
  if (command.kind == Command::Kind::reset)
    engine.accounts.follow(*catalog.volumes.rbegin()->second.shard);
  engine.schedule.add({.entries = shard != nullptr ? shard->volumes.size() : 1,
                       .commands = 1,
                       .batch_steps = is_batch_step ? 1U : 0U});
  if (!catalog.splitting.empty()) engine.wake();
}

Result<> check_displaces_nobody(const Engine& engine, const Attachments::Filter& filter) {
  const std::size_t clients = engine.attachments.count(filter);
  if (clients == 0) return {};
  return fail(Errc::busy,
              "{} connected to an export that this would change; disconnect, or use --force",
              clients == 1 ? "a client is" : fmt::format("{} clients are", clients));
}

Task<Result<>> durable_reply(Engine& engine, Result<> reply) {
  if (engine.takes_writes()) {
    VARVE_CO_TRY(co_await engine.log.flush());
  }
  co_return reply;
}

Task<Failure> durable_refusal(Engine& engine, Error cause) {
  const Result<> refusal = Failure(std::move(cause));
  co_return failure_of(co_await durable_reply(engine, refusal));
}

Task<Result<Command>> execute(Engine& engine, Actor actor, std::function<Result<Plan>()> plan) {
  Result<Plan> vetted = vetted_plan(engine, plan);
  if (!vetted && vetted.error().code == Errc::no_space && engine.takes_writes()) {
    const ShardId id = plan().value_or(Plan{}).command.shard;
    co_await settle_reservations(engine, id);
    vetted = vetted_plan(engine, plan);
    Shard* shard = engine.catalog.find(id);
    if (!vetted && actor.is_routine && shard != nullptr) ++shard->skipped_commits;
  }
  if (vetted && !engine.admission.admits(Tier::freeing, 0)) {
    VARVE_CO_TRY(co_await engine.admission.admit(Tier::freeing, 0));
    vetted = vetted_plan(engine, plan);
  }
  if (!vetted) co_return co_await durable_refusal(engine, vetted.error());
  const Command& command = vetted->command;
  if (vetted->displaces) {
    engine.attachments.revoke(vetted->displaces,
                              "this export was aborted, shrunk, removed or taken over");
  }
  log_command(engine, command, actor);
  if (vetted->defers_flush) co_return command;
  VARVE_CO_TRY(co_await engine.log.flush());
  engine.commanded.notify_all();
  co_await engine.accounts.load_limited();
  co_return command;
}

Task<Result<>> carry_out(Engine& engine, Actor actor, std::function<Result<Plan>()> plan) {
  VARVE_CO_TRY(co_await execute(engine, std::move(actor), std::move(plan)));
  co_return Result<>();
}

Plan plan_create(const Catalog& catalog, const CreateOptions& options) {
  Command command{.kind = Command::Kind::create,
                  .shard = ShardId{catalog.next_id},
                  .volume = VolumeId{catalog.next_id},
                  .size_bytes = options.size_bytes,
                  .name = options.name,
                  .shard_name = options.shard.empty() ? options.name : options.shard,
                  .volume_settings = options.settings.only(Setting::Scope::volume),
                  .shard_settings = options.settings.only(Setting::Scope::shard),
                  .import_mark = options.is_incomplete ? Command::ImportMark::incomplete
                                                       : Command::ImportMark::unchanged,
                  .lineage = options.lineage};
  const Volume* origin = options.origin ? find_copy_of(catalog, *options.origin) : nullptr;
  if (options.origin && origin != nullptr && check_can_be_origin(catalog, *origin) &&
      (!options.may_clone || options.may_clone(origin->name))) {
    command.origin = origin->id;
    command.epoch = options.origin->epoch;
  }
  const auto shard = catalog.live_shards.find(command.shard_name);
  if (shard != catalog.live_shards.end()) command.shard = shard->second->id;
  return Plan{std::move(command)};
}

Attachments::Filter aborted_with(const Shard& shard, Epoch epoch) {
  const bool takes_staging = epoch <= shard.staging;
  const Epoch first = takes_staging ? next(shard.hce) : epoch;
  return [id = shard.id, takes_staging, first](const Attachment& open) {
    if (open.shard != id || open.kind == Attachment::Kind::snapshot) return false;
    return open.kind == Attachment::Kind::staging ? takes_staging : open.epoch >= first;
  };
}

Result<> check_follows_no_reset(const Shard& shard, Epoch target) {
  for (const Volume* old : shard.volumes) {
    if (!old->was_reset || !old->exists_at(target) || shard.kept(target) == nullptr) continue;
    return fail(Errc::not_permitted,
                "{} has been reset since snapshot {}, so a rollback cannot bring it back; `varve "
                "reset` each volume from that snapshot instead",
                quote(old->name), raw(target));
  }
  return {};
}

Command volume_command(Command::Kind kind, const Volume& volume) {
  return {.kind = kind, .shard = volume.shard->id, .volume = volume.id};
}

Result<> check_can_be_origin(const Catalog& catalog, const Volume& volume) {
  std::size_t depth = 0;
  for (const Volume* above = &volume; above != nullptr; above = catalog.origin_of(*above)) ++depth;
  if (depth <= kMaxCloneDepth) return {};
  return fail(Errc::invalid, "a chain of clones may be at most {} deep; `varve split` {} first",
              kMaxCloneDepth, quote(volume.name));
}

}  // namespace varve
