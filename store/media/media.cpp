#include "store/media/media.h"

#include "iouring/task_group.h"
#include "store/api/names.h"

namespace varve {

Media::Media(Executor& executor, Assembly assembly, EventSink report)
    : executor_(executor),
      report_(std::move(report)),
      superblock_(std::move(assembly.superblock)),
      copies_(std::move(assembly.copies)),
      publishing_(executor),
      writable_(fail(Errc::not_permitted, "the store is open only for reading")) {}

std::vector<CopyInfo> Media::describe_copies() const {
  std::vector<CopyInfo> described;
  for (const Copy& copy : copies_) {
    using State = CopyInfo::State;
    const State present = copy.member.is_current ? State::current : State::syncing;
    const State absent = copy.has_failed ? State::failed : State::missing;
    described.push_back({copy.member.path, copy.device ? present : absent});
  }
  return described;
}

bool Media::is_thin() const {
  return std::ranges::any_of(copies_,
                             [](const Copy& c) { return c.device && c.device->is_thin(); });
}

std::vector<std::shared_ptr<Device>> Media::trusted() const {
  std::vector<std::shared_ptr<Device>> devices;
  for (const Copy& copy : copies_) {
    if (copy.is_trusted()) devices.push_back(copy.device);
  }
  return devices;
}

const std::shared_ptr<Device>& Media::first_trusted() const {
  return std::ranges::find_if(copies_, &Copy::is_trusted)->device;
}

std::shared_ptr<Device> Media::stale_copy() const {
  for (const Copy& copy : copies_) {
    if (!copy.member.is_current) return copy.device;
  }
  return nullptr;
}

std::vector<CopyRecord> Media::members() const {
  std::vector<CopyRecord> listed;
  listed.reserve(copies_.size());
  for (const Copy& copy : copies_) listed.push_back(copy.member);
  return listed;
}

Copy* Media::copy_of(const Device& device) {
  const auto found =
      std::ranges::find_if(copies_, [&](const Copy& c) { return c.device.get() == &device; });
  return found == copies_.end() ? nullptr : &*found;
}

void Media::allow_writes() {
  if (failure_.empty()) writable_ = {};
}

void Media::stop_writes(const std::string& cause) {
  if (!failure_.empty()) return;
  failure_ = cause;
  writable_ = fail(Errc::io, "the store is read-only: {}", cause);
  report_(Severity::error, writable_.error().message);
}

void Media::give_up_on(const Device& device, const Error& cause) {
  Copy* copy = copy_of(device);
  if (copy == nullptr) return;
  if (copy->is_trusted() && trusted().size() == 1) {
    stop_writes(cause.message + "; mend the device, then open the store again");
    return;
  }
  report_(Severity::error,
          fmt::format("going on without the copy {}: {}", quote(copy->member.path), cause.message));
  copy->member.is_current = false;
  copy->has_failed = true;
  copy->device.reset();
}

Task<> Media::on_copy(std::shared_ptr<Device> device, const Operation& operation) {
  const Result<> done = co_await operation(*device);
  if (!done) give_up_on(*device, done.error());
}

Task<Result<>> Media::on_every_copy(Operation operation) {
  VARVE_CO_TRY(writable_);
  if (copies_.size() == 1) {
    co_await on_copy(copies_.front().device, operation);
    co_return writable_;
  }
  TaskGroup all(executor_);
  for (const Copy& copy : copies_) {
    if (copy.device) all.spawn(on_copy(copy.device, operation));
  }
  co_await all.join();
  co_return writable_;
}

Task<Result<>> Media::write(DeviceOffset at, Bytes sectors) {
  bytes_written_ += sectors.size();
  return on_every_copy([at, sectors](Device& device) { return write_fully(device, at, sectors); });
}

Task<Result<>> Media::write_through(DeviceOffset at, Bytes sectors) {
  bytes_written_ += sectors.size();
  const Operation write_one = [at, sectors](Device& device) {
    return write_fully(device, at, sectors, Durability::on_return);
  };
  VARVE_CO_TRY(co_await on_every_copy(write_one));
  co_return co_await record_stale_copies();
}

Task<Result<>> Media::sync() {
  const Operation sync_one = [](Device& device) { return device.sync(); };
  VARVE_CO_TRY(co_await on_every_copy(sync_one));
  co_return co_await record_stale_copies();
}

Task<Result<>> Media::record_stale_copies() {
  if (std::ranges::equal(copies_, superblock_.members, {}, &Copy::member)) co_return writable_;
  co_return co_await republish();
}

Task<Result<>> Media::reserve(DeviceOffset at, std::uint64_t length) {
  const std::vector<Copy> copies = copies_;
  for (const Copy& copy : copies) {
    if (copy.device) VARVE_CO_TRY(co_await copy.device->reserve(raw(at), length));
  }
  co_return Result<>();
}

Task<> Media::discard(DeviceOffset at, std::uint64_t length) {
  const std::vector<Copy> copies = copies_;
  for (const Copy& copy : copies) {
    // A discard that fails leaves the space allocated, which is harmless.
    if (copy.device) std::ignore = co_await copy.device->discard(raw(at), length);
  }
}

Task<Result<>> Media::write_superblock(Superblock superblock) {
  const Operation write_one = [&](Device& device) {
    Copy& copy = *copy_of(device);
    superblock.self = copy.member.id;
    return write_superblocks(executor_, device, superblock, copy.spare_slot);
  };
  // A copy that fails during one round is recorded by the next.
  do {
    ++superblock.generation;
    superblock.members = members();
    bytes_written_ += kSuperblockPlaces.size() * kSectorBytes;
    VARVE_CO_TRY(co_await on_every_copy(write_one));
  } while (superblock.members != members());
  superblock_ = std::move(superblock);
  co_return Result<>();
}

Task<Result<>> Media::publish(Checkpoint checkpoint) {
  const Mutex::Guard guard = co_await publishing_.lock();
  Superblock changed = superblock_;
  changed.checkpoint = std::move(checkpoint);
  co_return co_await write_superblock(std::move(changed));
}

Task<Result<>> Media::republish() {
  const Mutex::Guard guard = co_await publishing_.lock();
  co_return co_await write_superblock(superblock_);
}

Task<Result<>> Media::grow(std::uint64_t size_bytes) {
  const Mutex::Guard guard = co_await publishing_.lock();
  VARVE_CO_TRY(writable_);
  Superblock changed = superblock_;
  changed.geometry.size_bytes = std::max(size_bytes, geometry().size_bytes);
  const std::vector<Copy> copies = copies_;
  for (const Copy& copy : copies) {
    if (copy.device) VARVE_CO_TRY(co_await copy.device->grow(size_bytes));
  }
  for (const DeviceOffset place : kSuperblockPlaces) {
    if (changed.geometry.contains(place)) VARVE_CO_TRY(co_await reserve(place, 2 * kSectorBytes));
  }
  const Operation sync_one = [](Device& device) { return device.sync(); };
  VARVE_CO_TRY(co_await on_every_copy(sync_one));
  co_return co_await write_superblock(std::move(changed));
}

Task<Result<>> Media::add_copy(std::unique_ptr<Device> device) {
  const Mutex::Guard guard = co_await publishing_.lock();
  VARVE_CO_TRY(writable_);
  if (trusted().size() == kMaxCopies) {
    co_return fail(Errc::exists, "the store has a mirror already; detach one copy first");
  }
  if (device->name().size() > kMaxPathBytes) {
    co_return fail(Errc::invalid, "a mirror's path may have at most {} bytes", kMaxPathBytes);
  }
  VARVE_CO_TRY(co_await device->grow(geometry().size_bytes));
  VARVE_CO_TRY(co_await erase_superblocks(*device));
  Copy added{.member = {executor_.random(), false, device->name()}};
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
  VARVE_CO_TRY(writable_);
  const auto found =
      std::ranges::find_if(copies_, [&](const Copy& copy) { return copy.member.path == path; });
  if (found == copies_.end()) {
    co_return fail(Errc::not_found, "{} is not a copy of this store; `varve stat` lists them",
                   quote(path));
  }
  if (found->is_trusted() && trusted().size() == 1) {
    co_return fail(Errc::busy, "{} is the only whole copy of the store, and must stay",
                   quote(path));
  }
  copies_.erase(found);
  co_return co_await write_superblock(superblock_);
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
