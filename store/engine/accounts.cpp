#include "store/engine/accounts.h"

#include "store/epoch/usage.h"
#include "store/space/budget.h"

namespace varve {
namespace {

/// More than any store holds, and little enough to add up.
constexpr std::uint64_t kLargestReservation = std::uint64_t{1} << 50U;

std::vector<OwnerId> owners_of(const Volume& volume) {
  std::vector<OwnerId> owners{owner_of(volume.id)};
  for (const std::shared_ptr<Step>& step : volume.steps) {
    if (step->layer.has_rows) owners.push_back(step->layer.id);
  }
  return owners;
}

}  // namespace

// A sector takes 48 bytes more as a chunk, and up to 200 in the index and the reserve for that.
std::uint64_t cost_of_reservation(const Settings& settings, std::uint64_t size_bytes) {
  const Reservation reservation = settings.get(kReserve);
  std::uint64_t bytes = std::min(reservation.bytes_for(size_bytes), kLargestReservation);
  // The write that fills a part of a volume can go beyond it.
  if (bytes < size_bytes) bytes += std::min(bytes, kMaxWriteSliceBytes);
  return bytes + (bytes / 2);
}

std::uint64_t cost_of_reservation(const Volume& volume, const Settings& settings,
                                  std::uint64_t size_bytes) {
  return std::max(cost_of_reservation(settings, size_bytes),
                  cost_of_reservation(settings, volume.size_at(volume.shard->hce)));
}

std::uint64_t backlog_bytes_of(const Volume& volume) {
  std::uint64_t bytes = 0;
  for (const std::shared_ptr<Step>& step : volume.steps) {
    bytes +=
        step->layer.recent.inserted().stored_bytes + step->layer.frozen.inserted().stored_bytes;
  }
  return bytes;
}

Accounts::Accounts(Executor& executor, const Catalog& catalog, Index& index)
    : catalog_(catalog), index_(index), loaded_(executor) {
  index.on_ledger_change = [this](const LedgerChange& change) { add(change); };
}

void Accounts::add(const LedgerChange& change) {
  const OwnerId owner = owner_in(change.key);
  const auto found = accounts_.find(owner);
  if (found == accounts_.end() || !(found->second.is_loaded || change.key < found->second.unread)) {
    return;
  }
  Account& account = found->second;
  (change.key == sharing_key(owner) ? account.sharing : account.all) += change.difference;
  const Volume* volume = owner < kFirstLayerId ? catalog_.find(VolumeId{raw(owner)}) : nullptr;
  if (volume == nullptr ||
      change.key != key_in(IndexTable::ledger, owner, raw(kForever), raw(volume->shard->staging))) {
    return;
  }
  account.staging = volume->shard->staging;
  account.staged = change.value;
  if (set_aside_.contains(volume->id)) follow(*volume);
}

Tally Accounts::staged_by(const Volume& volume) const {
  const auto found = accounts_.find(owner_of(volume.id));
  if (found == accounts_.end() || found->second.staging != volume.shard->staging) return {};
  // What a rollback has brought back belongs to a snapshot too.
  const Tally& staged = found->second.staged;
  const std::uint64_t own_bytes = staged.stored_bytes - staged.shared_bytes;
  if (staged.shared_bytes == 0) return staged;
  const double share = static_cast<double>(own_bytes) / static_cast<double>(staged.stored_bytes);
  return {static_cast<std::uint64_t>(share * static_cast<double>(staged.logical_bytes)), own_bytes};
}

std::uint64_t Accounts::set_aside_for(VolumeId volume) const {
  const auto found = set_aside_.find(volume);
  return found == set_aside_.end() ? 0 : found->second;
}

bool Accounts::covers(const Volume& volume, std::uint64_t length) const {
  const std::uint64_t reserved = volume.settings.get(kReserve).bytes_for(volume.size());
  if (reserved >= volume.size()) return true;
  if (length > reserved || !held_bytes(volume)) return false;
  std::uint64_t written = staged_by(volume).logical_bytes;
  if (const Step* step = volume.write_step(volume.shard->staging)) {
    const Layer& layer = step->layer;
    written += layer.recent.inserted().logical_bytes + layer.frozen.inserted().logical_bytes;
    if (layer.has_rows) written += accounts_.at(layer.id).all.logical_bytes;
  }
  return reserved > 0 && written <= reserved;
}

std::optional<std::uint64_t> Accounts::held_bytes(const Volume& volume) const {
  std::uint64_t bytes = 0;
  for (const OwnerId owner : owners_of(volume)) {
    const auto found = accounts_.find(owner);
    if (found == accounts_.end() || !found->second.is_loaded) return std::nullopt;
    const Tally& all = found->second.all;
    bytes +=
        all.stored_bytes - all.shared_bytes + shared_once(found->second.sharing, all.shared_bytes);
  }
  return bytes;
}

Task<Result<>> Accounts::load_owner(OwnerId owner) {
  while (accounts_[owner].is_loading) co_await loaded_.wait();
  Account& account = accounts_[owner];
  if (account.is_loaded) co_return Result<>();
  account = {.is_loading = true};
  const LedgerVisitor visit = [&](Epoch birth, Epoch death, const Tally& tally) {
    const Key key = key_in(IndexTable::ledger, owner, raw(death), raw(birth));
    account.unread = after(key);
    add({key, tally, tally});
  };
  Result<> loaded = co_await visit_ledger(index_, owner, Epoch{}, kForever, visit);
  account.is_loading = false;
  account.is_loaded = loaded.has_value();
  loaded_.notify_all();
  co_return loaded;
}

Task<Result<>> Accounts::load(VolumeId id) {
  for (const Volume* volume = catalog_.find(id); volume != nullptr && !held_bytes(*volume);
       volume = catalog_.find(id)) {
    for (const OwnerId owner : owners_of(*volume)) VARVE_CO_TRY(co_await load_owner(owner));
  }
  co_return Result<>();
}

Task<> Accounts::load_limited() {
  for (const VolumeId id : std::exchange(to_load_, {})) std::ignore = co_await load(id);
}

void Accounts::follow(const Volume& volume) {
  const std::uint64_t cost = cost_of_reservation(volume, volume.settings, volume.size());
  total_set_aside_ -= set_aside_for(volume.id);
  if (!volume.is_live() || (cost == 0 && volume.settings.get(kQuota) == 0)) {
    set_aside_.erase(volume.id);
    return;
  }
  const std::uint64_t bytes = cost - std::min(cost, staged_by(volume).stored_bytes);
  if (set_aside_.insert_or_assign(volume.id, bytes).second) to_load_.insert(volume.id);
  total_set_aside_ += bytes;
}

void Accounts::follow(const Shard& shard) {
  for (const Volume* volume : shard.volumes) follow(*volume);
}

void Accounts::prune() {
  if (accounts_.empty()) return;
  std::set<OwnerId> owners;
  for (const auto& [id, volume] : catalog_.volumes) {
    for (const OwnerId owner : owners_of(volume)) owners.insert(owner);
  }
  std::erase_if(accounts_, [&](const auto& entry) {
    return !entry.second.is_loading && !owners.contains(entry.first);
  });
}

}  // namespace varve
