#include "store/epoch/usage.h"

#include "store/api/limits.h"
#include "store/epoch/recycle.h"

namespace varve {
namespace {

void add_to(Usage& usage, const Tally& tally, std::int64_t sign) {
  usage.logical_bytes += static_cast<std::uint64_t>(sign) * tally.logical_bytes;
  usage.stored_bytes += static_cast<std::uint64_t>(sign) * tally.stored_bytes;
}

/// Whose ledger rows to read, and where they count.
struct Account {
  OwnerId owner{};
  /// The epochs [first, end) hold the owner.
  Epoch first{};
  Epoch end{};
  bool is_intent_log = false;
};

class UsageSum {
 public:
  explicit UsageSum(const Shard& shard) {
    for (const auto& [epoch, clones] : clones_by_origin(shard)) held_[epoch] = live_heirs(clones);
    for (const auto& [epoch, snapshot] : shard.snapshots) {
      snapshots_.push_back({.epoch = epoch});
      if (snapshot.state != Snapshot::State::kept) hidden_.insert(epoch);
    }
    differences_.resize(snapshots_.size() + 1);
  }

  void add(const Account& account, Epoch birth, Epoch death, const Tally& tally) {
    if (account.is_intent_log) {
      add_to(intent_logs_[account.first], tally, +1);
      return;
    }
    if (death == kForever && account.end == kForever) add_to(staging_, tally, +1);
    const std::size_t first = position_of(std::max(birth, account.first));
    const std::size_t end = position_of(std::min(death, account.end));
    if (first >= end) return;
    add_to(differences_[first], tally, +1);
    add_to(differences_[end], tally, -1);
    if (end - first == 1 && death != kForever) {
      snapshots_[first].unique_bytes += tally.stored_bytes - tally.shared_bytes;
    }
  }

  UsageReport report() {
    UsageReport result{.staging = staging_};
    Usage running;
    for (std::size_t i = 0; i < snapshots_.size(); ++i) {
      add_to(running, {differences_[i].logical_bytes, differences_[i].stored_bytes}, +1);
      EpochUsage snapshot = snapshots_[i];
      snapshot.usage = running;
      if (held_.contains(snapshot.epoch)) {
        snapshot.unique_bytes = 0;
        snapshot.clones = held_.at(snapshot.epoch);
      }
      if (!hidden_.contains(snapshot.epoch)) result.snapshots.push_back(snapshot);
    }
    for (const auto& [epoch, usage] : intent_logs_) result.intent_logs.push_back({epoch, usage});
    return result;
  }

 private:
  [[nodiscard]] std::size_t position_of(Epoch epoch) const {
    return static_cast<std::size_t>(
        std::ranges::lower_bound(snapshots_, epoch, {}, &EpochUsage::epoch) - snapshots_.begin());
  }

  std::map<Epoch, std::vector<std::string>> held_;
  std::set<Epoch> hidden_;
  std::vector<EpochUsage> snapshots_;
  /// How much more each snapshot holds than the one before.
  std::vector<Usage> differences_;
  Usage staging_;
  std::map<Epoch, Usage> intent_logs_;
};

Tally tally_of_tables(const Layer& layer) {
  Tally tally;
  for (const ExtentTable* table : {&layer.recent, &layer.frozen}) {
    table->visit({0, kMaxVolumeBytes}, [&](const Extent& extent) {
      tally.add(extent, +1);
      return true;
    });
  }
  return tally;
}

}  // namespace

std::uint64_t shared_once(const Tally& sharing, std::uint64_t all_shared_bytes) {
  const std::uint64_t upgraded_bytes = all_shared_bytes - sharing.shared_bytes;
  const auto estimate = static_cast<std::int64_t>(sharing.stored_bytes + (upgraded_bytes / 2));
  return std::min(static_cast<std::uint64_t>(std::max<std::int64_t>(estimate, 0)),
                  all_shared_bytes);
}

Task<Result<UsageReport>> measure_usage(Index& index, const Shard& shard,
                                        std::vector<const Volume*> volumes) {
  // The catalog may change once this suspends, so everything is taken from it first.
  UsageSum sum(shard);
  std::vector<Account> accounts;
  for (const Volume* volume : volumes) {
    accounts.push_back({owner_of(volume->id), volume->created, volume->removed});
    for (const std::shared_ptr<Step>& step : volume->steps) {
      if (step->epoch <= shard.staging) continue;
      accounts.push_back({step->layer.id, step->epoch, kForever, true});
      sum.add(accounts.back(), step->epoch, kForever, tally_of_tables(step->layer));
    }
  }
  for (const Account& account : accounts) {
    const LedgerVisitor add = [&](Epoch birth, Epoch death, const Tally& tally) {
      sum.add(account, birth, death, tally);
    };
    VARVE_CO_TRY(co_await visit_ledger(index, account.owner, Epoch{1}, kForever, add));
  }
  co_return sum.report();
}

std::uint64_t unindexed_bytes_of(const Volume& volume) {
  std::uint64_t bytes = 0;
  for (const std::shared_ptr<Step>& step : volume.steps)
    bytes += tally_of_tables(step->layer).stored_bytes;
  return bytes;
}

Task<Result<VolumeSpace>> measure_space(const Catalog& catalog, Index& index, VolumeId id) {
  Tally used;
  Tally pinned;
  Tally sharing;
  std::uint64_t all_shared_bytes = 0;
  std::vector<OwnerId> owners{owner_of(id)};
  if (const Volume* volume = catalog.find(id)) {
    (volume->is_live() ? used : pinned).stored_bytes += unindexed_bytes_of(*volume);
    for (const std::shared_ptr<Step>& step : volume->steps) {
      if (step->layer.has_rows) owners.push_back(step->layer.id);
    }
  }
  const LedgerVisitor add = [&](Epoch birth, Epoch death, const Tally& tally) {
    const Volume* volume = catalog.find(id);
    if (death == Epoch{}) sharing = tally;
    if (death == Epoch{} || volume == nullptr) return;
    all_shared_bytes += tally.shared_bytes;
    if (death != kForever && !volume->is_pinned(birth, death)) return;
    const bool is_shown = death == kForever || volume->is_in_snapshot(birth, death) ||
                          (birth == Epoch{} && volume->may_return_to_start());
    Tally& sum = is_shown && volume->is_live() ? used : pinned;
    sum.stored_bytes += tally.stored_bytes - tally.shared_bytes;
    sum.shared_bytes += tally.shared_bytes;
  };
  for (const OwnerId owner : owners) {
    VARVE_CO_TRY(co_await visit_ledger(index, owner, Epoch{}, kForever, add));
  }
  const std::uint64_t shared_bytes = shared_once(sharing, all_shared_bytes);
  const std::uint64_t used_part = std::min(shared_bytes, used.shared_bytes);
  co_return VolumeSpace{
      used.stored_bytes + used_part,
      pinned.stored_bytes + std::min(shared_bytes - used_part, pinned.shared_bytes)};
}

Task<Result<>> visit_ledger(Index& index, OwnerId owner, Epoch first, Epoch last,
                            LedgerVisitor visit) {
  const std::function visit_row = [&](const Row& row) -> Result<> {
    const std::optional<Tally> tally = decode_tally(row.value);
    if (!tally)
      return fail(Errc::corrupt, "the record of space usage is malformed; run `varve check`");
    visit(Epoch{row.key.minor}, Epoch{row.key.major}, *tally);
    return {};
  };
  const KeyRange rows = rows_of(IndexTable::ledger, owner, raw(first), raw(last));
  co_return co_await index.for_each_row(rows, visit_row);
}

std::vector<std::string> live_heirs(std::span<const Volume* const> clones) {
  std::vector<std::string> names;
  for (std::vector rest(clones.begin(), clones.end()); !rest.empty();) {
    const Volume* clone = rest.back();
    rest.pop_back();
    if (clone->is_live()) names.push_back(clone->name);
    if (!clone->is_live()) rest.insert(rest.end(), clone->clones.begin(), clone->clones.end());
  }
  std::ranges::sort(names);
  return names;
}

}  // namespace varve
