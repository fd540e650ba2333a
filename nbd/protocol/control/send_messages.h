// What `varve send` asks of its two stores. docs/protocol.md says what each command is for.
#pragma once

#include "nbd/protocol/control/field_types.h"

namespace varve {

struct HistoryReply {
  /// The store's id.
  std::string store;
  std::string shard;
  /// Ascending, and on the last page up to the HCE.
  std::vector<SnapshotInfo> snapshots;
  /// Where the next page starts, if there is one.
  std::optional<Epoch> next;
  /// The server knows lineages, origins and the commands that go with them.
  bool has_lineages = false;
  VARVE_FIELDS(store, shard, snapshots, next, has_lineages)
};

struct HistoryRequest {
  Name name;
  Epoch from{};
  bool destination = false;
  VARVE_REQUEST("history", HistoryReply, name, from, destination)
};

struct AwaitReply {
  std::string shard;
  std::uint64_t nonce = 0;
  bool waited = false;
  VARVE_FIELDS(shard, nonce, waited)
};

/// Is answered once the HCE has another nonce, or after a second; at once if there is no server.
struct AwaitRequest {
  Name name;
  std::uint64_t nonce = 0;
  VARVE_REQUEST("await", AwaitReply, name, nonce)
};

struct SurveyedShard {
  ShardId id{};
  std::string name;
  /// That of the HCE, or zero.
  std::uint64_t nonce = 0;
  /// The shards that its clones come from.
  std::vector<std::string> origins;
  VARVE_FIELDS(id, name, nonce, origins)
};

struct SurveyReply {
  std::string store;
  /// Differs whenever anything below does.
  std::uint64_t stamp = 0;
  /// Differs after each rename in the store, and is zero if there has been none.
  std::uint64_t renames = 0;
  bool waited = false;
  /// Empty if the stamp is the request's.
  std::vector<SurveyedShard> shards;
  VARVE_FIELDS(store, stamp, renames, waited, shards)
};

/// Of the shard with the id if there is one, or else with the name, or else of all. With a stamp it
/// waits like `await`, until the reply would have another.
struct SurveyRequest {
  OptionalName name;
  std::optional<ShardId> id;
  std::optional<std::uint64_t> stamp;
  VARVE_REQUEST("survey", SurveyReply, name, id, stamp)
};

struct NamedLineage {
  Name name;
  Name shard;
  Lineage lineage;

  void list_fields(JsonCodec& codec) {
    codec.members("name, shard", name, shard);
    codec.field("lineage", lineage);
  }
};

struct LineagesReply {
  std::vector<NamedLineage> volumes;
  VARVE_FIELDS(volumes)
};

struct LineagesRequest {
  VARVE_REQUEST("lineages", LineagesReply)
};

/// Gives a copy the names and the lineage of its original.
struct FollowRequest {
  Name volume;
  NamedLineage original;
  VARVE_REQUEST("follow", NoFields, volume, original)
};

struct RewindRequest {
  Name name;
  Epoch epoch{};
  std::uint64_t nonce = 0;
  /// That of the newest snapshot that the user has agreed to lose.
  std::uint64_t hce_nonce = 0;
  VARVE_REQUEST("rewind", NoFields, name, epoch, nonce, hce_nonce)
};

/// What a copy of a volume takes over, besides its data.
struct VolumeShape {
  Name name;
  Name shard;
  std::uint64_t size_bytes = 0;
  Settings settings;
  /// The first release neither gives nor takes these.
  std::optional<Lineage> lineage;
  std::optional<SnapshotOfLineage> origin;
  VARVE_FIELDS(name, shard, size_bytes, settings, lineage, origin)
};

struct MembersReply {
  std::vector<VolumeShape> volumes;
  /// Those that an import had not finished. The first release does not say.
  std::optional<std::vector<std::string>> incomplete;

  /// The first release passes "volumes" on as they are, to a destination that refuses what it does
  /// not know. So the whole shapes have a field of their own.
  void list_fields(JsonCodec& codec) {
    std::vector<VolumeShape> plain;
    plain.reserve(volumes.size());
    for (const VolumeShape& volume : volumes) {
      plain.push_back({volume.name, volume.shard, volume.size_bytes, volume.settings});
    }
    std::optional<std::vector<VolumeShape>> shapes;
    if (!volumes.empty()) shapes = volumes;
    codec.field("volumes", plain);
    codec.field("shapes", shapes);
    codec.field("incomplete", incomplete);
    volumes = shapes.value_or(plain);
  }
};

struct MembersRequest {
  SnapshotName snapshot;
  VARVE_REQUEST("members", MembersReply, snapshot)
};

struct DeltaReply {
  /// The lists are complete up to here.
  std::uint64_t end = 0;
  std::vector<Range> data;
  std::vector<Range> holes;
  VARVE_FIELDS(end, data, holes)
};

struct DeltaRequest {
  Name name;
  Epoch epoch{};
  std::uint64_t nonce = 0;
  Epoch base_epoch{};
  std::uint64_t base_nonce = 0;
  std::uint64_t offset = 0;
  /// The destination's volume is known to be a copy of this one, although it has been renamed.
  bool same_lineage = false;
  /// The destination's volume is a new clone of this, so the changes are those from the origin.
  std::optional<SnapshotOfLineage> origin;
  VARVE_REQUEST("delta", DeltaReply, name, epoch, nonce, base_epoch, base_nonce, offset,
                same_lineage, origin)
};

struct HoldRequest {
  Name name;
  Name key;
  Epoch epoch{};
  VARVE_REQUEST("hold", NoFields, name, key, epoch)
};

struct LeaseTakeReply {
  LeaseId lease{};
  /// The resume token.
  std::string memo;
  std::vector<std::string> volumes;
  VARVE_FIELDS(lease, memo, volumes)
};

struct LeaseTakeRequest {
  VolumeShape first_volume;
  /// The nonces of the destination's HCE, and of the snapshot that is to follow it.
  std::uint64_t base = 0;
  std::uint64_t goal = 0;
  VARVE_REQUEST("lease take", LeaseTakeReply, first_volume, base, goal)
};

struct LeaseShapeReply {
  /// The lease has made the volume as a clone of its origin.
  bool is_new_clone = false;
  VARVE_FIELDS(is_new_clone)
};

struct LeaseShapeRequest {
  LeaseId lease{};
  VolumeShape volume;
  VARVE_REQUEST("lease shape", LeaseShapeReply, lease, volume)
};

struct LeaseRemoveRequest {
  LeaseId lease{};
  Name name;
  VARVE_REQUEST("lease remove", NoFields, lease, name)
};

struct LeaseRememberRequest {
  LeaseId lease{};
  Name shard;
  std::string memo;
  VARVE_REQUEST("lease remember", NoFields, lease, shard, memo)
};

struct LeaseCommitRequest {
  LeaseId lease{};
  Name shard;
  Epoch epoch{};
  std::uint64_t nonce = 0;
  WallTime time{};
  OptionalLabel label;
  VARVE_REQUEST("lease commit", NoFields, lease, shard, epoch, nonce, time, label)
};

}  // namespace varve
