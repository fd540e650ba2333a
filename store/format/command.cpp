#include "store/format/command.h"

#include "store/api/limits.h"
#include "store/format/geometry.h"
#include "store/format/round.h"

namespace varve {
namespace {

constexpr std::array kKeepCounts{&KeepRule::last,   &KeepRule::hourly,  &KeepRule::daily,
                                 &KeepRule::weekly, &KeepRule::monthly, &KeepRule::yearly};

}  // namespace

void encode_packing(Encoder& out, const Packing& packing) {
  out.varint(packing.mode);
  out.varint(packing.level);
  out.varint(packing.min_saving_percent);
}

Packing decode_packing(Decoder& in) {
  const Packing packing{.mode = in.up_to(Compression::zstd),
                        .level = in.up_to(Packing::kMaxZstdLevel),
                        .min_saving_percent = in.up_to(Packing::kMaxSavingPercent)};
  in.require(packing.is_valid());
  return packing;
}

void encode_schedule(Encoder& out, const Schedule& schedule) {
  out.varint(schedule.commit_every.count());
  for (const auto count : kKeepCounts) out.varint(schedule.keep.*count);
}

Schedule decode_schedule(Decoder& in) {
  Schedule schedule{.commit_every =
                        std::chrono::milliseconds(in.up_to(kMaxCommitInterval.count()))};
  for (const auto count : kKeepCounts) {
    schedule.keep.*count = in.up_to(std::numeric_limits<std::uint32_t>::max());
  }
  return schedule;
}

void encode_time(Encoder& out, WallTime time) {
  out.varint(std::clamp(time.time_since_epoch(), std::chrono::seconds{}, kLatestTime).count());
}

WallTime decode_time(Decoder& in) {
  return WallTime(std::chrono::seconds(in.up_to(kLatestTime.count())));
}

void encode_command(Encoder& out, const Command& command) {
  out.varint(command.kind);
  out.varint(command.shard);
  out.varint(command.volume);
  out.varint(command.origin);
  out.varint(command.epoch);
  out.varint(command.size_bytes);
  encode_packing(out, command.packing);
  out.varint(command.sets_mode);
  out.varint(command.sets_saving);
  out.text(command.name);
  out.text(command.shard_name);
  encode_schedule(out, command.schedule);
  encode_time(out, command.time);
  out.varint(command.nonce);
  out.varint(command.lease);
  out.text(command.text);
  if (command.is_group_command()) encode_round(out, command.round);
}

Command decode_command(Decoder& in) {
  Command command{
      .kind = in.up_to(Command::Kind::settle),
      .shard = in.up_to(ShardId{raw(kMaxVolumeId)}),
      .volume = in.up_to(kMaxVolumeId),
      .origin = in.up_to(kMaxVolumeId),
      .epoch = in.up_to(kMaxEpoch),
      .size_bytes = in.up_to(kMaxVolumeBytes),
      .packing = decode_packing(in),
      .sets_mode = in.flag(),
      .sets_saving = in.flag(),
      .name = in.text(kMaxNameBytes),
      .shard_name = in.text(kMaxNameBytes),
      .schedule = decode_schedule(in),
      .time = decode_time(in),
      .nonce = in.varint(),
      .lease = LeaseId{in.varint()},
      .text = in.text(kMaxNoteBytes),
  };
  if (command.is_group_command()) command.round = decode_round(in);
  return command;
}

}  // namespace varve
