#include "store/engine/commands.h"

#include "store/epoch/rules.h"

namespace varve {
namespace {

Result<Plan> vetted_plan(Engine& engine, const std::function<Result<Plan>()>& make_plan) {
  Result<Plan> plan = make_plan();
  if (!plan) return plan;
  VARVE_TRY(check_command(engine.catalog, plan->command));
  VARVE_TRY(engine.takes_writes());
  if (plan->displaces && !plan->force) VARVE_TRY(check_displaces_nobody(engine, plan->displaces));
  return plan;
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

Task<Result<>> carry_out(Engine& engine, std::function<Result<Plan>()> plan) {
  VARVE_CO_TRY(co_await execute(engine, std::move(plan)));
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
                                                       : Command::ImportMark::unchanged};
  const auto shard = catalog.live_shards.find(command.shard_name);
  if (shard != catalog.live_shards.end()) command.shard = shard->second->id;
  return Plan{std::move(command)};
}

}  // namespace varve
