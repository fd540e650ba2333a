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
  VARVE_REQUEST("commit", CommitReply, name, epoch, label, flush_only, sync)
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

struct DropReply {
  ShardEpochs epochs;
  std::vector<Epoch> dropped;
  VARVE_FIELDS(epochs, dropped)
};

struct SlipRequest {
  Name name;
  Epoch epoch{};
  VARVE_REQUEST("slip", DropReply, name, epoch)
};

struct DropRequest {
  SnapshotName snapshot;
  VARVE_REQUEST("drop", DropReply, snapshot)
};

}  // namespace varve
