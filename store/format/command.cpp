#include "store/format/command.h"

#include "store/format/geometry.h"

namespace varve {
namespace {

/// A round from the catalog is logged again when it is prepared, and must fit into one entry.
constexpr std::size_t kMaxUnknownOfRound = 512;
constexpr std::size_t kMaxUnknownOfMember = 16;

void setting_values(Fields& f, std::uint64_t& number) { f.value(number); }

void setting_values(Fields& f, std::chrono::milliseconds& interval) {
  auto count = interval.count();
  f.value(count);
  interval = std::chrono::milliseconds(count);
}

void setting_values(Fields& f, CompressionChoice& choice) {
  f.value(choice.mode);
  f.value(choice.level);
}

void setting_values(Fields& f, bool& is_on) { f.value(is_on); }

void setting_values(Fields& f, Reservation& reservation) {
  f.value(reservation.bytes);
  f.value(reservation.is_full);
}

void setting_values(Fields& f, KeepRule& rule) {
  for (const KeepTerm& term : kKeepTerms) f.value(rule.*term.count);
}

void command_fields(Fields& f, Command& command) {
  f.keep_unknown(command.unknown);
  f.number(1, command.kind);
  f.number(2, command.shard, ShardId{raw(kMaxVolumeId)});
  f.number(3, command.volume, kMaxVolumeId);
  f.number(4, command.origin, kMaxVolumeId);
  f.number(5, command.epoch, kMaxEpoch);
  f.number(6, command.size_bytes, kMaxVolumeBytes);
  f.text(7, command.name, kMaxNameBytes);
  f.text(8, command.shard_name, kMaxNameBytes);
  f.time(9, command.time);
  f.number(10, command.nonce);
  f.number(11, command.lease);
  f.text(12, command.text, kMaxNoteBytes);
  f.nested(13, command.round, round_fields);
  f.nested(14, command.volume_settings, settings_fields);
  f.nested(15, command.shard_settings, settings_fields);
  f.number(16, command.import_mark, Command::ImportMark::complete);
  f.number(17, command.flag);
  f.number(18, command.through, kMaxEpoch);
  f.nested(19, command.lineage, lineage_values);
  f.text(20, command.actor.user, kMaxUserBytes);
  f.number(21, command.actor.is_routine);
  f.time(22, command.given_at);
}

}  // namespace

void settings_fields(Fields& f, Settings& settings) {
  f.keep_unknown(settings.unknown);
  for (const Setting* setting : kSettings) {
    SettingValue value = settings.value(*setting);
    const auto values = [&](Fields& inner) {
      std::visit([&](auto& typed) { setting_values(inner, typed); }, value);
    };
    if (!f.field(setting->tag, settings.has(*setting), values) || !f.is_reading()) continue;
    f.require(setting->check(value).has_value());
    settings.set_value(*setting, value);
  }
}

void lineage_values(Fields& f, Lineage& lineage) {
  f.value(lineage.id);
  f.value(lineage.renamed_in, kMaxEpoch);
}

void members_field(Fields& f, Tag tag, GroupMembers& members) {
  f.records(tag, members, [](Fields& record, GroupMember& member) {
    record.keep_unknown(member.unknown, kMaxUnknownOfMember);
    record.number(1, member.id);
    record.text(2, member.address, kMaxAddressBytes);
  });
  f.require(members.size() <= kMaxGroupMembers);
}

void round_fields(Fields& f, Round& round) {
  f.keep_unknown(round.unknown, kMaxUnknownOfRound);
  f.number(1, round.id);
  f.number(2, round.epoch, kMaxEpoch);
  members_field(f, 3, round.members);
  f.text(4, round.label, kMaxNameBytes);
  f.time(5, round.time);
  f.number(6, round.writer);
  f.number(7, round.is_prepared);
  f.number(8, round.is_transient);
  f.number(9, round.is_partial);
  f.number(10, round.action, Round::Action::slip);
}

void encode_command(Encoder& out, const Command& command) {
  encode_fields(out, command, command_fields);
}

// Were a later release's command called damaged, recovery would take it for the end of the log.
Command decode_command(Decoder& in) {
  Command command;
  const Decoded outcome = decode_fields(in, command, command_fields);
  if (outcome == Decoded::unsupported || std::ranges::count(kCommandKinds, command.kind) == 0) {
    return {.kind = Command::Kind::unsupported};
  }
  in.require(outcome == Decoded::sound);
  return command;
}

}  // namespace varve
