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
  UsageSum(const Catalog& catalog, const Shard& shard) : held_(clone_origins(catalog, shard)) {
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
      if (held_.contains(snapshot.epoch)) snapshot.unique_bytes = 0;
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

  std::set<Epoch> held_;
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

Task<Result<UsageReport>> measure_usage(const Catalog& catalog, Index& index, const Shard& shard,
                                        std::vector<const Volume*> volumes) {
  // The catalog may change once this suspends, so everything is taken from it first.
  UsageSum sum(catalog, shard);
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
    const std::function add_row = [&](const Row& row) -> Result<> {
      const std::optional<Tally> tally = decode_tally(row.value);
      if (!tally)
        return fail(Errc::corrupt, "the record of space usage is malformed; run `varve check`");
      sum.add(account, Epoch{row.key.minor}, Epoch{row.key.major}, *tally);
      return {};
    };
    VARVE_CO_TRY(co_await index.for_each_row(rows_of(IndexTable::ledger, account.owner), add_row));
  }
  co_return sum.report();
}

}  // namespace varve
