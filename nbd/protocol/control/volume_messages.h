// The commands that make, change and remove volumes.
#pragma once

#include "nbd/protocol/control/epoch_messages.h"

namespace varve {

struct CreateRequest {
  Name volume;
  std::uint64_t size_bytes = 0;
  OptionalName shard;
  Settings settings;
  bool incomplete = false;
  VARVE_REQUEST("create", VolumeInfo, volume, size_bytes, shard, settings, incomplete)
};

struct CloneRequest {
  SnapshotName snapshot;
  Name volume;
  OptionalName shard;
  Settings settings;
  VARVE_REQUEST("clone", VolumeInfo, snapshot, volume, shard, settings)
};

struct EvictReply {
  std::string name;
  /// Who that was, or empty.
  std::string evicted;
  VARVE_FIELDS(name, evicted)
};

struct EvictRequest {
  Name volume;
  bool readmit = false;
  VARVE_REQUEST("evict", EvictReply, volume, readmit)
};

struct RenameRequest {
  Name volume;
  Name new_name;
  VARVE_REQUEST("rename", VolumeInfo, volume, new_name)
};

struct ResetRequest {
  Name volume;
  SnapshotName from;
  bool force = false;
  VARVE_REQUEST("reset", VolumeInfo, volume, from, force)
};

/// Sends a ProgressMessage now and then.
struct SplitRequest {
  Name volume;
  bool no_wait = false;
  VARVE_REQUEST("split", VolumeInfo, volume, no_wait)
};

/// A request without a volume grows the store.
using ResizeReply = std::variant<VolumeInfo, StoreInfo>;

struct ResizeRequest {
  OptionalName volume;
  std::uint64_t size_bytes = 0;
  bool force = false;
  VARVE_REQUEST("resize", ResizeReply, volume, size_bytes, force)
};

struct RemoveReply {
  std::string name;
  std::optional<std::vector<Epoch>> dropped;
  Freed freed;
  VARVE_FIELDS(name, dropped, freed)
};

struct RemoveRequest {
  Name volume;
  bool force = false;
  bool dry_run = false;
  VARVE_REQUEST("remove", RemoveReply, volume, force, dry_run)
};

struct SetReply {
  std::string name;
  std::string shard;
  /// All those of the shard, and those of a volume that the request has changed. Or else all
  /// those of the store, and then both names are empty.
  Settings settings;
  std::vector<Epoch> dropped;
  Freed freed;
  VARVE_FIELDS(name, shard, settings, dropped, freed)
};

struct SetRequest {
  /// None for the settings of the store.
  OptionalName name;
  Settings settings;
  bool mark_complete = false;
  bool dry_run = false;
  VARVE_REQUEST("set", SetReply, name, settings, mark_complete, dry_run)
};

}  // namespace varve
