// The part of Media that adds and removes halves.

#include "store/api/names.h"
#include "store/media/media.h"
#include "store/media/pairing.h"

namespace varve {

Task<Result<>> Media::add_half(std::unique_ptr<Device> device) {
  const Mutex::Guard guard = co_await publishing_.lock();
  refresh_halves();
  VARVE_CO_TRY(writable_);
  if (trusted().size() == kMaxHalves) {
    co_return fail(Errc::exists, "the store has a mirror already; detach one half first");
  }
  if (device->name().size() > kMaxPathBytes) {
    co_return fail(Errc::invalid, "a mirror's path may have at most {} bytes", kMaxPathBytes);
  }
  VARVE_CO_TRY(co_await device->grow(geometry().size_bytes));
  VARVE_CO_TRY(co_await erase_superblocks(*device));
  Half added{.record = {executor_.random(), false, device->name(), device->fingerprint()}};
  added.device = std::move(device);
  // The store must not name the half before the half can be recognised, or a crash would leave a
  // mirror that is missing for good.
  Superblock first = superblock_;
  first.self = added.record.id;
  first.halves = {std::ranges::find_if(halves_, &Half::is_trusted)->record, added.record};
  VARVE_CO_TRY(co_await write_superblocks(executor_, *added.device, first, added.spare_slot));
  std::erase_if(halves_, [](const Half& half) { return !half.is_trusted(); });
  halves_.push_back(std::move(added));
  half_failure_.clear();
  co_return co_await write_superblock(superblock_);
}

Task<Result<>> Media::remove_half(std::string path) {
  const Mutex::Guard guard = co_await publishing_.lock();
  refresh_halves();
  VARVE_CO_TRY(writable_);
  const auto has_path = [&](const Half& half) { return half.record.path == path; };
  // A missing half's old name may have passed to the one that is present.
  auto found = std::ranges::find_if(
      halves_, [&](const Half& half) { return has_path(half) && !half.is_trusted(); });
  if (found == halves_.end()) found = std::ranges::find_if(halves_, has_path);
  if (found == halves_.end()) {
    co_return fail(Errc::not_found, "{} is not a half of this store; `varve stat` lists its halves",
                   quote(path));
  }
  if (found->is_trusted() && trusted().size() == 1) {
    co_return fail(Errc::busy, "{} is the only current half of the store, so it cannot be detached",
                   quote(path));
  }
  Half leaving = std::move(*found);
  halves_.erase(found);
  VARVE_CO_TRY(co_await write_superblock(superblock_));
  if (leaving.is_trusted()) co_await make_own_store(std::move(leaving));
  co_return Result<>();
}

// No checkpoint has been published since the half left, so all that this one names is still there.
// Should this fail, the half finds out from its partner when it is opened.
Task<> Media::make_own_store(Half half) {
  Superblock own = superblock_;
  own.self = half.record.id;
  fork_identity(own, {half.record}, Parent::Relation::detached, halves_.front().record.path);
  const Result<> written =
      co_await write_superblocks(executor_, *half.device, own, half.spare_slot);
  if (written) co_return;
  report_(Severity::warning, fmt::format("cannot mark {} as detached: {}", quote(half.record.path),
                                         written.error().message));
}

Task<bool> Media::is_stale_half(Device& device) const {
  const SuperblockScan scan = co_await scan_superblocks(device);
  const auto absent = std::ranges::find(halves_, nullptr, &Half::device);
  if (absent == halves_.end()) co_return false;
  // Nothing can be read from it, and it lies where the half was.
  if (!scan.newest) {
    if (scan.newest.error().code != Errc::corrupt) co_return false;
    co_return device.is_named(absent->record.path);
  }
  const Superblock& theirs = *scan.newest;
  Superblock ours = superblock_;
  ours.halves = records_of(halves_);
  ours.self = std::ranges::find_if(halves_, &Half::is_trusted)->record.id;
  const bool is_partner = theirs.store == ours.store && theirs.self == absent->record.id &&
                          theirs.record_of(ours.self) != nullptr;
  co_return is_partner&& pairing_of(theirs, ours) == Pairing::stale;
}

Task<Result<>> Media::mark_current(std::shared_ptr<Device> device) {
  VARVE_CO_TRY(co_await sync());
  const Mutex::Guard guard = co_await publishing_.lock();
  Half* half = half_of(*device);
  if (half == nullptr) co_return Result<>();
  half->record.is_current = true;
  co_return co_await write_superblock(superblock_);
}

}  // namespace varve
