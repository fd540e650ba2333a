// The commands that make, change and remove volumes.
#pragma once

#include "nbd/protocol/control/field_types.h"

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
  VARVE_REQUEST("clone", VolumeInfo, snapshot, volume, shard)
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
  VARVE_FIELDS(name)
};

struct RemoveRequest {
  Name volume;
  bool force = false;
  VARVE_REQUEST("remove", RemoveReply, volume, force)
};

struct SetReply {
  std::string name;
  std::string shard;
  /// All those of the shard, and those of a volume that the request has changed.
  Settings settings;
  std::vector<Epoch> dropped;
  VARVE_FIELDS(name, shard, settings, dropped)
};

struct SetRequest {
  Name name;
  Settings settings;
  bool mark_complete = false;
  VARVE_REQUEST("set", SetReply, name, settings, mark_complete)
};

}  // namespace varve
