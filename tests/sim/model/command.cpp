#include "tests/sim/model/command.h"

#include <array>

namespace varve::sim {
namespace {

ExportName snapshot_named_by(const Command& command) {
  if (command.epoch) return {command.name, ExportName::Kind::snapshot, *command.epoch};
  if (command.label.empty()) return {command.name, ExportName::Kind::hce};
  return {command.name, ExportName::Kind::label, Epoch{}, command.label};
}

/// Every command but commit.
Task<Result<>> begin_command(Store& store, const Command& command) {
  const std::string& name = command.name;
  switch (command.verb) {
    case Verb::create:
      return store.create({name, command.size_bytes, command.shard,
                           command.settings.compression.value_or(Compression::automatic)});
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
    case Verb::abort:
      return store.abort(name, command.epoch, command.force);
    case Verb::rollback:
      return store.rollback(name, command.epoch, command.force);
    case Verb::slip:
      return store.slip(name, command.epoch.value_or(Epoch{}));
    case Verb::drop:
      return store.drop(snapshot_named_by(command));
    default:
      return store.flush(name, command.epoch);
  }
}

}  // namespace

std::string_view name_of(Verb verb) {
  constexpr std::array<std::string_view, kVerbs> kNames{"create", "clone",    "remove", "resize",
                                                        "grow",   "set",      "commit", "flush",
                                                        "abort",  "rollback", "slip",   "drop"};
  return kNames.at(raw(verb));
}

std::string describe(const Command& command) {
  std::string text = fmt::format("{} {}", name_of(command.verb), command.name);
  if (!command.clone_name.empty()) text += " " + command.clone_name;
  if (command.epoch) text += fmt::format(" --epoch {}", raw(*command.epoch));
  if (!command.label.empty()) text += " --label " + command.label;
  if (!command.shard.empty()) text += " --shard " + command.shard;
  if (command.size_bytes != 0) text += fmt::format(" --size {}", command.size_bytes);
  if (command.flush_only) text += " --flush-only";
  if (command.force) text += " --force";
  return text;
}

Task<Result<Epoch>> execute(Store& store, Command command) {
  if (command.verb == Verb::commit) {
    const CommitOptions options{command.epoch, command.label, command.flush_only};
    co_return co_await store.commit(command.name, options);
  }
  VARVE_CO_TRY(co_await begin_command(store, command));
  co_return Epoch{};
}

}  // namespace varve::sim
