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
  VARVE_FIELDS(store, shard, snapshots, next)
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

/// What a copy of a volume takes over, besides its data.
struct VolumeShape {
  Name name;
  Name shard;
  std::uint64_t size_bytes = 0;
  Settings settings;
  VARVE_FIELDS(name, shard, size_bytes, settings)
};

struct MembersReply {
  std::vector<VolumeShape> volumes;
  /// Those that an import had not finished. The first release does not say.
  std::optional<std::vector<std::string>> incomplete;
  VARVE_FIELDS(volumes, incomplete)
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
  VARVE_REQUEST("delta", DeltaReply, name, epoch, nonce, base_epoch, base_nonce, offset)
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

struct LeaseShapeRequest {
  LeaseId lease{};
  VolumeShape volume;
  VARVE_REQUEST("lease shape", NoFields, lease, volume)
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
