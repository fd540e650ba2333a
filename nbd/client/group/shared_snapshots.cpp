#include "nbd/client/group/shared_snapshots.h"

#include <map>
#include <mutex>

#include "nbd/protocol/control/send_messages.h"

namespace varve {

Result<std::set<Epoch>> shared_snapshots(const Members& members) {
  std::mutex counting;
  std::map<std::pair<Epoch, std::uint64_t>, std::size_t> holders;
  const auto count_snapshots = [&](Member& member) -> Result<> {
    for (std::optional from = Epoch{}; from;) {
      const Result<HistoryReply> page = member.call(HistoryRequest{member.state().shard, *from});
      VARVE_TRY(page);
      const std::scoped_lock lock(counting);
      for (const SnapshotInfo& one : page->snapshots) ++holders[{one.epoch, one.nonce}];
      from = page->next;
    }
    return {};
  };
  VARVE_TRY(on_each(members, count_snapshots));
  std::set<Epoch> shared;
  for (const auto& [snapshot, count] : holders) {
    if (count == members.size()) shared.insert(snapshot.first);
  }
  return shared;
}

Result<Epoch> last_shared_snapshot(const Members& members) {
  return shared_snapshots(members).map(
      [](const std::set<Epoch>& shared) { return shared.empty() ? Epoch{} : *shared.rbegin(); });
}

}  // namespace varve
