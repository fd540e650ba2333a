// Says what a logged command did, as nearly as can be in the words of the command line.

#include "store/api/setting_text.h"
#include "store/epoch/journal.h"
#include "store/epoch/round_rules.h"

namespace varve {
namespace {

std::string flags_of(const Command& command) {
  std::string text;
  for (const Settings* settings : {&command.volume_settings, &command.shard_settings}) {
    for (const Setting* setting : kSettings) {
      const bool is_usual =
          command.kind == Command::Kind::create && settings->value(*setting) == setting->initial;
      if (!settings->has(*setting) || is_usual) continue;
      text += fmt::format(" {} {}", setting->flag, show_value(*setting, settings->value(*setting)));
    }
  }
  return text;
}

/// The names that a command's ids stand for. `subject` is its volume, or else its shard.
struct CommandNames {
  std::string shard;
  std::string subject;
  std::string origin;
};

std::string creation_text(const Command& command, const CommandNames& names) {
  const std::string shard = names.shard == names.subject ? "" : " --shard " + names.shard;
  if (!names.origin.empty()) {
    return fmt::format("clone {}@{} {}{}{}", names.origin, raw(command.epoch), names.subject, shard,
                       flags_of(command));
  }
  return fmt::format("create {} --size {}{}{}", names.subject, command.size_bytes, shard,
                     flags_of(command));
}

std::string commit_text(const Command& command, const std::string& shard) {
  const std::string label = command.name.empty() ? "" : " --label " + command.name;
  if (command.lease != LeaseId{}) {
    return fmt::format("receive {}@{}{}", shard, raw(command.epoch), label);
  }
  return fmt::format("commit {} --epoch {}{}{}{}", shard, raw(command.epoch), label,
                     command.flag ? " --move" : "",
                     command.kind == Command::Kind::close ? " --flush-only" : "");
}

std::string text_of(const Catalog& catalog, const Command& command, const CommandNames& names) {
  const std::string& name = names.subject;
  const std::uint64_t epoch = raw(command.epoch);
  switch (command.kind) {
    case Command::Kind::create:
      return creation_text(command, names);
    case Command::Kind::remove:
      return "remove " + name;
    case Command::Kind::resize:
      return fmt::format("resize {} --size {}", name, command.size_bytes);
    case Command::Kind::set:
      if (command.import_mark == Command::ImportMark::incomplete) return "import " + name;
      if (command.flag) return "end of the import into " + name;
      return fmt::format(
          "set {}{}{}", name, flags_of(command),
          command.import_mark == Command::ImportMark::complete ? " --mark-complete" : "");
    case Command::Kind::commit:
    case Command::Kind::close:
      return commit_text(command, name);
    case Command::Kind::abort:
      return fmt::format("abort {} --epoch {}", name, epoch);
    case Command::Kind::rollback:
      return fmt::format("rollback {} --to {}", name, epoch);
    case Command::Kind::slip:
      return fmt::format("slip {} --epoch {}", name, epoch);
    case Command::Kind::drop:
      if (command.through <= command.epoch) return fmt::format("drop {}@{}", name, epoch);
      return fmt::format("drop {}@{} --through {}", name, epoch, raw(command.through));
    case Command::Kind::decide:
      return fmt::format("group commit {} --epoch {}", name,
                         raw(catalog.shards.at(command.shard).group.round.value().epoch));
    case Command::Kind::rename:
      return fmt::format("rename {} {}", name, command.name);
    case Command::Kind::label:
      return fmt::format("label {}@{}{}{}{}", name, epoch, command.name.empty() ? "" : " ",
                         command.name, command.flag ? " --move" : "");
    case Command::Kind::protect:
      return fmt::format("protect {}@{}{}", name, epoch, command.flag ? "" : " --off");
    case Command::Kind::reset:
      return fmt::format("reset {} --from {}@{}", name, names.origin, epoch);
    case Command::Kind::split:
      return "split " + name;
    case Command::Kind::unlink:
      return "end of the split of " + name;
    case Command::Kind::evict:
      if (command.flag) return fmt::format("evict {} --readmit", name);
      return fmt::format("evict {} ({})", name, command.text.empty() ? "nobody" : command.text);
    case Command::Kind::rewind:
      return fmt::format("send --force took {} back from snapshot {} to {}", name,
                         raw(catalog.shards.at(command.shard).hce), epoch);
    case Command::Kind::configure:
      return "set" + flags_of(command);
    default:
      return command.text;
  }
}

}  // namespace

Recording recording_of(const Catalog& catalog, const Command& command) {
  const Volume* volume = catalog.find(command.volume);
  switch (command.kind) {
    case Command::Kind::lease:
    case Command::Kind::note:
    case Command::Kind::round:
    case Command::Kind::cancel:
    case Command::Kind::settle:
      return Recording::none;
    case Command::Kind::decide:
      // The write-back library commits batches many times a second.
      return catalog.shards.at(command.shard).has_batch_up_to(kForever) ? Recording::routine
                                                                        : Recording::plain;
    case Command::Kind::commit:
      return command.lease == LeaseId{} ? Recording::plain : Recording::routine;
    case Command::Kind::rename:
      return volume->name == command.name ? Recording::none : Recording::plain;
    case Command::Kind::unlink:
      return volume->is_live() ? Recording::plain : Recording::none;
    default:
      return Recording::plain;
  }
}

JournalEntry journal_entry_for(const Catalog& catalog, const Command& command) {
  CommandNames names;
  if (command.kind == Command::Kind::create) {
    names = {command.shard_name, command.name};
  } else if (const Shard* shard = catalog.find(command.shard)) {
    const Volume* volume = catalog.find(command.volume);
    names = {shard->name, volume != nullptr ? volume->name : shard->name};
  }
  if (const Volume* origin = catalog.find(command.origin)) names.origin = origin->name;
  const std::optional<Command> effect = effect_of(catalog, command);
  std::set<std::string> concerned{names.shard, names.subject, names.origin};
  if (command.kind == Command::Kind::rename) concerned.insert(command.name);
  concerned.erase("");
  return {.time = command.given_at,
          .actor = command.actor,
          .command = effect ? "group " + text_of(catalog, *effect, names)
                            : text_of(catalog, command, names),
          .shard = command.shard,
          .volume = command.volume,
          .names = {concerned.begin(), concerned.end()}};
}

}  // namespace varve
