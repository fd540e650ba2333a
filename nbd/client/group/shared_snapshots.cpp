#include "nbd/client/group/shared_snapshots.h"

#include <map>
#include <mutex>

#include "nbd/protocol/control/json.h"

namespace varve {

Result<std::set<Epoch>> shared_snapshots(const Members& members) {
  std::mutex counting;
  std::map<std::pair<Epoch, RoundId>, std::size_t> holders;
  const auto count_snapshots = [&](Member& member) -> Result<> {
    for (nlohmann::json from = 0U; !from.is_null();) {
      const Result<nlohmann::json> page =
          member.call({{"command", "history"}, {"name", member.state().shard}, {"from", from}});
      VARVE_TRY(page);
      const std::scoped_lock lock(counting);
      for (const nlohmann::json& row : page->at("snapshots")) {
        ++holders[{row.at(0).get<Epoch>(), row.at(1).get<RoundId>()}];
      }
      from = page->value("next", nlohmann::json());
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
