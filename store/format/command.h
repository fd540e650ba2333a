// A change to the catalog, as the log stores it. Each kind uses only some of the fields.
#pragma once

#include "store/api/group.h"
#include "store/api/settings.h"
#include "store/format/fields.h"

namespace varve {

struct Command {
  /// The values are on disk, and their order means nothing. kCommandKinds lists them again.
  enum class Kind : std::uint8_t {
    create = 0,  ///< volume, name, shard, shard_name, size, settings, mark, lineage; origin, epoch.
    remove = 1,  ///< volume.
    resize = 2,  ///< volume, size.
    set =
        3,  ///< shard, settings; volume, or 0 for all of the shard; mark, flag (an import sets it).
    commit = 4,      ///< shard, epoch, name (the label), flag (as for label), time, nonce.
    close = 5,       ///< shard, epoch: a flush-only commit.
    abort = 6,       ///< shard, epoch.
    rollback = 7,    ///< shard, epoch: the snapshot whose contents staging takes.
    slip = 8,        ///< shard, epoch.
    drop = 9,        ///< shard, epoch; through, for a range.
    lease = 10,      ///< shard, lease, nonce (the goal), text (the resume token).
    note = 11,       ///< shard, name (the key), epoch, text.
    round = 12,      ///< shard, round: begins it, or prepares a batch.
    decide = 13,     ///< shard, round's id: commits it.
    cancel = 14,     ///< shard, round's id.
    settle = 15,     ///< shard, round's id and members.
    rename = 16,     ///< volume, name, shard_name, lineage.
    label = 17,      ///< shard, epoch, name (empty for none), flag (take it from another snapshot).
    protect = 18,    ///< shard, epoch, flag (on or off).
    reset = 19,      ///< volume, origin, epoch, size, lineage: a new clone takes its place.
    split = 20,      ///< volume: begins to copy what it shares with its origin.
    unlink = 21,     ///< volume; origin and epoch, if it keeps a more distant one: ends a split.
    rewind = 22,     ///< shard, epoch: the snapshot that becomes the HCE again.
    configure = 23,  ///< The store's settings, in `shard_settings`.
    remark = 24,     ///< text: only for the journal.
    evict = 25,      ///< volume, nonce (a writer's id), text (who that is); or flag: readmit all.
    /// Never stored. It is what a command with an unknown kind or critical field decodes to.
    unsupported = 255,
  };
  /// See Volume::import_marks.
  enum class ImportMark : std::uint8_t { unchanged = 0, incomplete = 1, complete = 2 };

  Kind kind = Kind::create;
  ShardId shard{};
  VolumeId volume{};
  VolumeId origin{};
  Epoch epoch{};
  std::uint64_t size_bytes = 0;
  std::string name;
  std::string shard_name;
  WallTime time{};
  /// Tells a snapshot from any other that has the same number.
  std::uint64_t nonce = 0;
  /// Set in the commands of a lease's holder. A create that founds a shard takes the lease.
  LeaseId lease{};
  std::string text;
  Round round;
  /// They are apart so that a release can apply a setting that it does not know.
  Settings volume_settings;
  Settings shard_settings;
  ImportMark import_mark = ImportMark::unchanged;
  bool flag = false;
  Epoch through{};
  Lineage lineage;
  /// Without a user, the command stays out of the journal.
  Actor actor{.user = ""};
  WallTime given_at{};
  UnknownFields unknown;

  [[nodiscard]] bool is_for_store() const {
    return kind == Kind::configure || kind == Kind::remark;
  }
  [[nodiscard]] bool is_group_command() const {
    return kind == Kind::round || kind == Kind::decide || kind == Kind::cancel ||
           kind == Kind::settle;
  }
  bool operator==(const Command&) const = default;
};

inline constexpr auto kCommandKinds = [] {
  using Kind = Command::Kind;
  return std::array{Kind::create, Kind::remove, Kind::resize,   Kind::set,       Kind::commit,
                    Kind::close,  Kind::abort,  Kind::rollback, Kind::slip,      Kind::drop,
                    Kind::lease,  Kind::note,   Kind::round,    Kind::decide,    Kind::cancel,
                    Kind::settle, Kind::rename, Kind::label,    Kind::protect,   Kind::reset,
                    Kind::split,  Kind::unlink, Kind::rewind,   Kind::configure, Kind::remark,
                    Kind::evict};
}();

void encode_command(Encoder& out, const Command& command);
[[nodiscard]] Command decode_command(Decoder& in);

// The catalog has these too.
void settings_fields(Fields& f, Settings& settings);
void lineage_values(Fields& f, Lineage& lineage);
void round_fields(Fields& f, Round& round);
void members_field(Fields& f, Tag tag, GroupMembers& members);

}  // namespace varve
