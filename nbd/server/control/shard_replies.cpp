#include "nbd/server/control/shard_replies.h"

#include <algorithm>

#include "nbd/protocol/control/json.h"

namespace varve {

Result<Json> describe_shard(const Store& store, const std::string& name) {
  const Result<ShardInfo> shard = store.shard_summary(name);
  VARVE_TRY(shard);
  return describe(*shard);
}

Json dropped_since(const ShardInfo& before, const Store& store, const std::string& name) {
  const ShardInfo after = store.shard(name).value_or(ShardInfo{});
  Json dropped = Json::array();
  for (const SnapshotInfo& snapshot : before.snapshots) {
    if (!std::ranges::binary_search(after.snapshots, snapshot.epoch, {}, &SnapshotInfo::epoch)) {
      dropped.push_back(snapshot.epoch);
    }
  }
  return dropped;
}

}  // namespace varve
