// The commands that close, discard and release epochs. Each names a volume or a shard.
#pragma once

#include "nbd/protocol/control/field_types.h"

namespace varve {

/// Where the epochs of a shard stand.
struct ShardEpochs {
  std::string shard;
  Epoch hce{};
  Epoch staging{};
  std::vector<Epoch> intent_logs;
  VARVE_FIELDS(shard, hce, staging, intent_logs)
};

struct CommitReply {
  ShardEpochs epochs;
  /// The snapshot that holds the writes, or else the epoch that was closed.
  Epoch epoch{};
  Epoch closed_epoch{};
  bool snapshot = false;
  std::string label;
  VARVE_FIELDS(epochs, epoch, closed_epoch, snapshot, label)
};

struct CommitRequest {
  Name name;
  std::optional<Epoch> epoch;
  OptionalLabel label;
  bool flush_only = false;
  bool sync = false;
  bool move = false;
  VARVE_REQUEST("commit", CommitReply, name, epoch, label, flush_only, sync, move)
};

struct FlushRequest {
  Name name;
  std::optional<Epoch> epoch;
  VARVE_REQUEST("flush", ShardEpochs, name, epoch)
};

struct AbortRequest {
  Name name;
  std::optional<Epoch> epoch;
  bool force = false;
  VARVE_REQUEST("abort", ShardEpochs, name, epoch, force)
};

struct RollbackReply {
  ShardEpochs epochs;
  Epoch to{};
  VARVE_FIELDS(epochs, to)
};

struct RollbackRequest {
  Name name;
  OptionalEpochOrLabel to;
  bool force = false;
  VARVE_REQUEST("rollback", RollbackReply, name, to, force)
};

/// What a deletion frees, and what keeps it from freeing more. The first release does not say.
struct Freed {
  std::optional<std::uint64_t> freed_bytes;
  std::optional<std::vector<Epoch>> spared;
  std::optional<std::vector<std::string>> clones;
  std::optional<std::uint64_t> readers;
  VARVE_FIELDS(freed_bytes, spared, clones, readers)

  [[nodiscard]] static Freed by(const Forecast& forecast) {
    return {forecast.freed_bytes, forecast.spared, forecast.clones, forecast.readers};
  }
};

struct DropReply {
  ShardEpochs epochs;
  std::vector<Epoch> dropped;
  Freed freed;
  VARVE_FIELDS(epochs, dropped, freed)
};

struct SlipRequest {
  Name name;
  Epoch epoch{};
  bool dry_run = false;
  VARVE_REQUEST("slip", DropReply, name, epoch, dry_run)
};

struct DropRequest {
  SnapshotName snapshot;
  OptionalEpochOrLabel through;
  bool dry_run = false;
  VARVE_REQUEST("drop", DropReply, snapshot, through, dry_run)
};

struct LabelReply {
  std::string shard;
  Epoch epoch{};
  std::string label;
  /// The snapshot that the label was taken from.
  std::optional<Epoch> moved_from;
  VARVE_FIELDS(shard, epoch, label, moved_from)
};

struct LabelRequest {
  SnapshotName snapshot;
  OptionalLabel label;
  bool move = false;
  VARVE_REQUEST("label", LabelReply, snapshot, label, move)
};

struct ProtectReply {
  std::string shard;
  Epoch epoch{};
  bool is_protected = false;

  void list_fields(JsonCodec& codec) {
    codec.members("shard, epoch, protected", shard, epoch, is_protected);
  }
};

struct ProtectRequest {
  SnapshotName snapshot;
  bool off = false;
  VARVE_REQUEST("protect", ProtectReply, snapshot, off)
};

}  // namespace varve
