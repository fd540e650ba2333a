// The part of Media that adds and removes copies.

#include "store/api/names.h"
#include "store/media/identity.h"
#include "store/media/media.h"
#include "store/media/pairing.h"

namespace varve {

Task<Result<>> Media::add_copy(std::unique_ptr<Device> device) {
  const Mutex::Guard guard = co_await publishing_.lock();
  refresh_copies();
  VARVE_CO_TRY(writable_);
  if (trusted().size() == kMaxCopies) {
    co_return fail(Errc::exists, "the store has a mirror already; detach one copy first");
  }
  if (device->name().size() > kMaxPathBytes) {
    co_return fail(Errc::invalid, "a mirror's path may have at most {} bytes", kMaxPathBytes);
  }
  VARVE_CO_TRY(co_await device->grow(geometry().size_bytes));
  VARVE_CO_TRY(co_await erase_superblocks(*device));
  Copy added{.member = {executor_.random(), false, device->name(), device->fingerprint()}};
  added.device = std::move(device);
  // The store must not name the copy before the copy can be recognised, or a crash would leave a
  // mirror that is missing for good.
  Superblock first = superblock_;
  first.self = added.member.id;
  first.members = {std::ranges::find_if(copies_, &Copy::is_trusted)->member, added.member};
  VARVE_CO_TRY(co_await write_superblocks(executor_, *added.device, first, added.spare_slot));
  std::erase_if(copies_, [](const Copy& copy) { return !copy.is_trusted(); });
  copies_.push_back(std::move(added));
  co_return co_await write_superblock(superblock_);
}

Task<Result<>> Media::remove_copy(std::string path) {
  const Mutex::Guard guard = co_await publishing_.lock();
  refresh_copies();
  VARVE_CO_TRY(writable_);
  const auto has_path = [&](const Copy& copy) { return copy.member.path == path; };
  // A missing copy's old name may have passed to the one that is present.
  auto found = std::ranges::find_if(
      copies_, [&](const Copy& copy) { return has_path(copy) && !copy.is_trusted(); });
  if (found == copies_.end()) found = std::ranges::find_if(copies_, has_path);
  if (found == copies_.end()) {
    co_return fail(Errc::not_found, "{} is not a copy of this store; `varve stat` lists them",
                   quote(path));
  }
  if (found->is_trusted() && trusted().size() == 1) {
    co_return fail(Errc::busy, "{} is the only whole copy of the store, and must stay",
                   quote(path));
  }
  Copy leaving = std::move(*found);
  copies_.erase(found);
  VARVE_CO_TRY(co_await write_superblock(superblock_));
  if (leaving.is_trusted()) co_await set_free(std::move(leaving));
  co_return Result<>();
}

// No checkpoint has been published since the copy left, so all that this one names is still there.
// Should this fail, the copy finds out from its partner when it is opened.
Task<> Media::set_free(Copy copy) {
  Superblock own = superblock_;
  own.self = copy.member.id;
  fork_identity(own, {copy.member}, Parent::Relation::detached, copies_.front().member.path);
  const Result<> written =
      co_await write_superblocks(executor_, *copy.device, own, copy.spare_slot);
  if (written) co_return;
  report_(Severity::warning, fmt::format("cannot mark {} as detached: {}", quote(copy.member.path),
                                         written.error().message));
}

Task<bool> Media::is_stale_copy(Device& device) const {
  const SuperblockScan scan = co_await scan_superblocks(device);
  const auto absent = std::ranges::find(copies_, nullptr, &Copy::device);
  if (absent == copies_.end()) co_return false;
  // Nothing can be read from it, and it lies where the copy was.
  if (!scan.newest) {
    if (scan.newest.error().code != Errc::corrupt) co_return false;
    co_return device.is_named(absent->member.path);
  }
  const Superblock& theirs = *scan.newest;
  Superblock ours = superblock_;
  ours.members = members();
  ours.self = std::ranges::find_if(copies_, &Copy::is_trusted)->member.id;
  const bool is_partner = theirs.store == ours.store && theirs.self == absent->member.id &&
                          theirs.member(ours.self) != nullptr;
  if (!is_partner) co_return false;
  co_return pairing_of(theirs, ours) == Pairing::stale;
}

Task<Result<>> Media::mark_current(std::shared_ptr<Device> device) {
  VARVE_CO_TRY(co_await sync());
  const Mutex::Guard guard = co_await publishing_.lock();
  Copy* copy = copy_of(*device);
  if (copy == nullptr) co_return Result<>();
  copy->member.is_current = true;
  co_return co_await write_superblock(superblock_);
}

}  // namespace varve
