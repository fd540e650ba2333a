// A change to the catalog, as the log stores it. Each kind uses only some of the fields.
#pragma once

#include <cstdint>
#include <string>

#include "iouring/executor.h"
#include "store/api/group.h"
#include "store/format/coding.h"

namespace varve {

struct Schedule {
  std::chrono::milliseconds commit_every{};
  KeepRule keep;

  bool operator==(const Schedule&) const = default;
};

struct Command {
  enum class Kind : std::uint8_t {
    create,    ///< volume, name, shard, shard_name, size, packing; origin, epoch.
    remove,    ///< volume.
    resize,    ///< volume, size.
    set,       ///< shard, schedule; volume, or 0 for all of shard, packing, sets_mode, sets_saving.
    commit,    ///< shard, epoch, name (the label), time, nonce.
    close,     ///< shard, epoch: a flush-only commit.
    abort,     ///< shard, epoch.
    rollback,  ///< shard, epoch: the snapshot whose contents staging takes.
    slip,      ///< shard, epoch.
    drop,      ///< shard, epoch.
    lease,     ///< shard, lease, nonce (the goal), text (the resume token).
    note,      ///< shard, name (the key), epoch, text.
    round,     ///< shard, round: begins it, or prepares a batch.
    decide,    ///< shard, round's id: commits it.
    cancel,    ///< shard, round's id.
    settle,    ///< shard, round's id and members.
  };

  Kind kind = Kind::create;
  ShardId shard{};
  VolumeId volume{};
  VolumeId origin{};
  Epoch epoch{};
  std::uint64_t size_bytes = 0;
  Packing packing;
  /// Which parts of `packing` count: its mode and level, and its least saving.
  bool sets_mode = false;
  bool sets_saving = false;
  std::string name;
  std::string shard_name;
  Schedule schedule;
  WallTime time{};
  /// Tells a snapshot from any other that has the same number.
  std::uint64_t nonce = 0;
  /// Set in the commands of a lease's holder. A create that founds a shard takes the lease.
  LeaseId lease{};
  /// In a create or a set, this may be a mark (store/epoch/import_marks.h).
  std::string text;
  Round round;

  [[nodiscard]] bool is_group_command() const { return kind >= Kind::round; }
  bool operator==(const Command&) const = default;
};

void encode_command(Encoder& out, const Command& command);
[[nodiscard]] Command decode_command(Decoder& in);

void encode_packing(Encoder& out, const Packing& packing);
[[nodiscard]] Packing decode_packing(Decoder& in);

void encode_schedule(Encoder& out, const Schedule& schedule);
[[nodiscard]] Schedule decode_schedule(Decoder& in);

/// Times before 1970 or after 2200 are stored as those years.
void encode_time(Encoder& out, WallTime time);
[[nodiscard]] WallTime decode_time(Decoder& in);

inline constexpr std::chrono::milliseconds kMaxCommitInterval = std::chrono::years(10);

}  // namespace varve
