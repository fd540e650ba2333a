#include "tests/sim/model/command.h"

#include <array>

namespace varve::sim {
namespace {

ExportName snapshot_named_by(const Command& command) {
  if (command.epoch) return {command.name, ExportName::Kind::snapshot, *command.epoch};
  if (command.label.empty()) return {command.name, ExportName::Kind::hce};
  return {command.name, ExportName::Kind::label, Epoch{}, command.label};
}

/// Those of Store itself, but for commit.
Task<Result<>> evict_from(Store& store, std::string name) {
  VARVE_CO_TRY(co_await store.evict(std::move(name)));
  co_return Result<>();
}

Task<Result<>> begin_command(Store& store, const Command& command) {
  const std::string& name = command.name;
  switch (command.verb) {
    case Verb::create:
      return store.create(
          {name, command.size_bytes, command.shard, command.settings, command.is_incomplete});
    case Verb::clone:
      return store.clone(snapshot_named_by(command), command.clone_name, command.shard);
    case Verb::remove:
      return store.remove(name, command.force);
    case Verb::resize:
      return store.resize(name, command.size_bytes, command.force);
    case Verb::grow:
      return store.grow(command.size_bytes);
    case Verb::set:
      return store.set(name, command.settings);
    case Verb::mark_complete:
      return store.set(name, {}, true);
    case Verb::abort:
      return store.abort(name, command.epoch, command.force);
    case Verb::rollback:
      return store.rollback(name, command.epoch, command.force);
    case Verb::slip:
      return store.slip(name, command.epoch.value_or(Epoch{}));
    case Verb::drop:
      return store.drop(snapshot_named_by(command), command.through);
    case Verb::rename:
      return store.rename(name, command.clone_name);
    case Verb::label:
      return store.label(snapshot_named_by(command), command.text, command.flag);
    case Verb::protect:
      return store.protect(snapshot_named_by(command), command.flag);
    case Verb::reset:
      return store.reset(command.clone_name, snapshot_named_by(command), command.force);
    case Verb::split:
      return store.split(name);
    case Verb::rewind:
      return store.rewind(snapshot_named_by(command));
    case Verb::evict:
      return command.flag ? store.readmit(name) : evict_from(store, name);
    case Verb::configure:
      return store.configure(command.settings);
    case Verb::note:
      return store.note(name, command.label, {command.epoch.value(), command.text});
    default:
      return store.flush(name, command.epoch);
  }
}

Task<Result<>> run_as_importer(Store& store, const Command& command) {
  const Result<std::unique_ptr<Disk>> attached = store.attach({command.name});
  if (!attached) co_return failure_of(attached);
  Disk& disk = **attached;
  VARVE_CO_TRY(disk.claim_for_import(command.force));
  if (command.verb == Verb::begin_import) co_return co_await disk.begin_import();
  co_return co_await disk.finish_import();
}

Task<Result<>> begin_as_holder(const Leases& leases, const Command& command) {
  switch (command.verb) {
    case Verb::shape:
      return leases.shape(command.lease, {command.name, command.size_bytes, command.shard});
    case Verb::retire:
      return leases.remove(command.lease, command.name);
    case Verb::save_token:
      return leases.save_token(command.lease, command.shard, command.text);
    default:
      return leases.commit(
          command.lease, command.shard,
          {.epoch = command.epoch.value(), .label = command.label, .nonce = command.nonce});
  }
}

Task<Result<>> begin_as_leader(const Rounds& rounds, const Command& command) {
  const Round& round = command.round;
  switch (command.verb) {
    case Verb::begin:
      return rounds.begin(round, command.force);
    case Verb::seal:
      return rounds.seal(round.id);
    case Verb::decide:
      return rounds.commit(round.id);
    case Verb::cancel:
      return rounds.cancel(round.id);
    default:
      return rounds.settle(round.id, round.members);
  }
}

LeaseRequest lease_request(const Store& store, const Command& command) {
  const ShardInfo shard = store.shard(command.shard).value_or(ShardInfo{});
  const std::uint64_t base = shard.snapshots.empty() ? 0 : shard.snapshots.back().nonce;
  return {{command.name, command.size_bytes, command.shard},
          command.has_wrong_base ? base + 1 : base,
          command.nonce};
}

}  // namespace

std::string_view name_of(Verb verb) {
  constexpr std::array kNames{
      "create",       "clone",         "remove",        "resize", "grow",   "set",    "commit",
      "flush",        "abort",         "rollback",      "slip",   "drop",   "note",   "rename",
      "label",        "protect",       "reset",         "split",  "rewind", "evict",  "configure",
      "begin_import", "finish_import", "mark_complete", "lease",  "shape",  "retire", "save_token",
      "deliver",      "begin",         "seal",          "decide", "cancel", "settle"};
  static_assert(kNames.size() == kVerbs);
  return kNames.at(raw(verb));
}

std::string describe(const Command& command) {
  std::string text = fmt::format("{} {}", name_of(command.verb), command.name);
  if (!command.clone_name.empty()) text += " " + command.clone_name;
  if (command.epoch) text += fmt::format(" --epoch {}", raw(*command.epoch));
  if (!command.label.empty()) text += " --label " + command.label;
  if (!command.shard.empty()) text += " --shard " + command.shard;
  if (command.size_bytes != 0) text += fmt::format(" --size {}", command.size_bytes);
  if (command.through) text += fmt::format(" --through {}", raw(*command.through));
  if (command.verb == Verb::label) text += fmt::format(" '{}'", command.text);
  if (command.flag) text += " --flag";
  if (command.is_incomplete) text += " --incomplete";
  if (command.flush_only) text += " --flush-only";
  if (command.force) text += " --force";
  if (command.lease != LeaseId{}) text += fmt::format(" --holder {:x}", raw(command.lease));
  if (command.nonce != 0) text += fmt::format(" --nonce {:x}", command.nonce);
  if (command.has_wrong_base) text += " --wrong-base";
  if (is_group_verb(command.verb)) text += " " + describe(command.round);
  return text;
}

std::string describe(const GroupMembers& members) {
  std::string text;
  for (const GroupMember& member : members) {
    text += fmt::format("<{} {}>", raw(member.id), member.address);
  }
  return text;
}

std::string describe(const Round& round) {
  return fmt::format("(round {:x} to {} epoch {} '{}' at {} with {}, writer {:x}{}{}{})",
                     raw(round.id), name_for(round.action), raw(round.epoch), round.label,
                     round.time.time_since_epoch().count(), describe(round.members),
                     raw(round.writer), round.is_prepared ? ", prepared" : "",
                     round.is_transient ? ", transient" : "", round.is_partial ? ", partial" : "");
}

Task<Result<Receipt>> execute(Store& store, Command command) {
  const Leases leases = store.leases();
  const Rounds rounds = store.rounds(command.name);
  Receipt receipt;
  if (command.verb == Verb::commit) {
    const CommitOptions options{command.epoch, command.label, command.flush_only, command.flag};
    const Result<Epoch> closed = co_await store.commit(command.name, options);
    VARVE_CO_TRY(closed);
    receipt.closed = *closed;
  } else if (command.verb == Verb::lease) {
    const LeaseRequest request = lease_request(store, command);
    const Result<LeaseGrant> grant = co_await leases.take(request);
    VARVE_CO_TRY(grant);
    receipt.grant = *grant;
  } else if (is_import_verb(command.verb)) {
    VARVE_CO_TRY(co_await run_as_importer(store, command));
  } else if (is_lease_verb(command.verb)) {
    VARVE_CO_TRY(co_await begin_as_holder(leases, command));
  } else if (is_group_verb(command.verb)) {
    VARVE_CO_TRY(co_await begin_as_leader(rounds, command));
  } else {
    VARVE_CO_TRY(co_await begin_command(store, command));
  }
  co_return receipt;
}

}  // namespace varve::sim
