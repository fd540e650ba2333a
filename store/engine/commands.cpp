#include "store/engine/commands.h"

#include "store/engine/lookup.h"
#include "store/epoch/round_rules.h"
#include "store/epoch/rules.h"

namespace varve {
namespace {

using Kind = Command::Kind;
using ImportMark = Command::ImportMark;

Result<Plan> vetted_plan(Engine& engine, const std::function<Result<Plan>()>& make_plan) {
  Result<Plan> plan = make_plan();
  if (!plan) return plan;
  VARVE_TRY(check_command(engine.catalog, plan->command));
  VARVE_TRY(engine.takes_writes());
  if (plan->displaces && !plan->force) VARVE_TRY(check_displaces_nobody(engine, plan->displaces));
  return plan;
}

Command volume_command(Kind kind, const Volume& volume) {
  return {.kind = kind, .shard = volume.shard->id, .volume = volume.id};
}

/// The writable exports of a shard whose contents change when `epoch` and all after it go.
Attachments::Filter aborted_with(const Shard& shard, Epoch epoch) {
  const bool takes_staging = epoch <= shard.staging;
  const Epoch first = takes_staging ? next(shard.hce) : epoch;
  return [id = shard.id, takes_staging, first](const Attachment& open) {
    if (open.shard != id || open.kind == Attachment::Kind::snapshot) return false;
    return open.kind == Attachment::Kind::staging ? takes_staging : open.epoch >= first;
  };
}

}  // namespace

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

Task<Result<Command>> execute(Engine& engine, std::function<Result<Plan>()> plan) {
  Result<Plan> vetted = vetted_plan(engine, plan);
  if (vetted && !engine.admission.admits(Tier::freeing, 0)) {
    VARVE_CO_TRY(co_await engine.admission.admit(Tier::freeing, 0));
    vetted = vetted_plan(engine, plan);
  }
  if (!vetted) co_return co_await durable_refusal(engine, vetted.error());
  const Command& command = vetted->command;
  if (vetted->displaces) {
    engine.attachments.revoke(vetted->displaces, "this export was aborted, shrunk or removed");
  }
  engine.log.append(command);
  apply_command(engine.catalog, command);
  // A command can add an entry to a table of each volume of its shard.
  const Backlog added{.entries = engine.catalog.shards.at(command.shard).volumes.size(),
                      .commands = 1};
  engine.schedule.add(added);
  VARVE_CO_TRY(co_await engine.log.flush());
  engine.commanded.notify_all();
  co_return command;
}

Result<Plan> plan_create(const Catalog& catalog, const CreateOptions& options) {
  Command command{
      .kind = Kind::create,
      .shard = ShardId{catalog.next_id},
      .volume = VolumeId{catalog.next_id},
      .size_bytes = options.size_bytes,
      .name = options.name,
      .shard_name = options.shard.empty() ? options.name : options.shard,
      .volume_settings = options.settings.only(Setting::Scope::volume),
      .shard_settings = options.settings.only(Setting::Scope::shard),
      .import_mark = options.is_incomplete ? ImportMark::incomplete : ImportMark::unchanged};
  const auto shard = catalog.live_shards.find(command.shard_name);
  if (shard != catalog.live_shards.end()) command.shard = shard->second->id;
  return Plan{std::move(command)};
}

Result<Plan> plan_clone(Catalog& catalog, const ExportName& snapshot, const std::string& name,
                        const std::string& shard) {
  const Result<VolumeAt> origin = find_volume_at(catalog, snapshot);
  if (!origin) return failure_of(origin);
  const Volume& volume = *origin->volume;
  Result<Plan> plan = plan_create(catalog, {name, volume.size_at(origin->epoch), shard});
  plan->command.volume_settings = volume.settings.only(Setting::Scope::volume);
  plan->command.origin = volume.id;
  plan->command.epoch = origin->epoch;
  return plan;
}

Result<Plan> plan_remove(const Catalog& catalog, const std::string& name, bool force) {
  VARVE_TRY(check_name(name));
  const Result<Volume*> found = find_volume(catalog, name);
  if (!found) return failure_of(found);
  const Volume& volume = **found;
  const Shard& shard = *volume.shard;
  const bool is_last = shard.live_volumes().size() == 1;
  if (is_last && shard.hce != Epoch{} && !force) {
    return fail(Errc::busy,
                "{} has snapshots, which would go with it; `varve send` copies them to another "
                "store, and --force removes them all",
                quote(name));
  }
  const auto displaces = [id = volume.id](const Attachment& open) { return open.volume == id; };
  return Plan{volume_command(Kind::remove, volume), displaces, force};
}

Result<Plan> plan_resize(const Catalog& catalog, const std::string& name, std::uint64_t size_bytes,
                         bool force) {
  const Result<Volume*> found = find_volume(catalog, name);
  if (!found) return failure_of(found);
  const Volume& volume = **found;
  Plan plan{.command = volume_command(Kind::resize, volume), .force = force};
  plan.command.size_bytes = size_bytes;
  if (size_bytes == 0 || size_bytes >= volume.size()) return plan;
  if (!force) {
    return fail(Errc::invalid, "{} has {} bytes, and shrinking it discards its end; use --force",
                quote(volume.name), volume.size());
  }
  plan.displaces = [id = volume.id](const Attachment& open) {
    return open.volume == id && open.kind != Attachment::Kind::snapshot;
  };
  return plan;
}

Result<Plan> plan_set(const Catalog& catalog, const std::string& name, const Settings& settings,
                      bool marks_complete) {
  const Result<Volume*> volume = find_volume(catalog, name);
  if (marks_complete && !volume) return failure_of(volume);
  return find_shard(catalog, name).map([&](const Shard* shard) {
    return Plan{{.kind = Kind::set,
                 .shard = shard->id,
                 .volume = volume ? (*volume)->id : VolumeId{},
                 .volume_settings = settings.only(Setting::Scope::volume),
                 .shard_settings = settings.only(Setting::Scope::shard),
                 .import_mark = marks_complete ? ImportMark::complete : ImportMark::unchanged}};
  });
}

Result<Plan> plan_commit(const Catalog& catalog, const std::string& name,
                         const CommitOptions& options, Executor& executor) {
  if (options.flush_only && !options.label.empty()) {
    return fail(Errc::invalid, "a flush-only commit makes no snapshot, so it takes no label");
  }
  return find_shard(catalog, name).map([&](const Shard* shard) {
    return Plan{{.kind = options.flush_only ? Kind::close : Kind::commit,
                 .shard = shard->id,
                 .epoch = options.epoch.value_or(shard->staging),
                 .name = options.label,
                 .time = executor.wall_time(),
                 .nonce = executor.random()}};
  });
}

Result<Plan> plan_abort(const Catalog& catalog, const std::string& name, std::optional<Epoch> epoch,
                        bool force) {
  return find_shard(catalog, name).and_then([&](const Shard* shard) -> Result<Plan> {
    const Epoch first = epoch.value_or(shard->staging);
    if (!force && abort_takes_round(*shard, first) && shard->group.round.value().is_prepared) {
      return round_in_doubt(*shard);
    }
    return Plan{{.kind = Kind::abort, .shard = shard->id, .epoch = first},
                aborted_with(*shard, first),
                force};
  });
}

Result<Plan> plan_rollback(const Catalog& catalog, const std::string& name, std::optional<Epoch> to,
                           bool force) {
  Result<Plan> plan = plan_abort(catalog, name, std::nullopt, force);
  if (plan && to) {
    plan->command.kind = Kind::rollback;
    plan->command.epoch = *to;
  }
  return plan;
}

Result<Plan> plan_slip(const Catalog& catalog, const std::string& name, Epoch before) {
  return find_shard(catalog, name).map([&](const Shard* shard) {
    return Plan{{.kind = Kind::slip, .shard = shard->id, .epoch = before}};
  });
}

Result<Plan> plan_drop(const Catalog& catalog, const ExportName& snapshot) {
  const Result<Shard*> shard = find_shard(catalog, snapshot.name);
  if (!shard) return failure_of(shard);
  // By number, dropping what is gone already succeeds.
  const Result<Epoch> epoch = snapshot.kind == ExportName::Kind::snapshot
                                  ? snapshot.epoch
                                  : find_snapshot(**shard, snapshot);
  if (!epoch) return failure_of(epoch);
  return Plan{{.kind = Kind::drop, .shard = (*shard)->id, .epoch = *epoch}};
}

}  // namespace varve
