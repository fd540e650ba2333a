#include "store/media/media.h"

#include "iouring/task_group.h"
#include "store/api/names.h"

namespace varve {
namespace {

const char* remedy_for(Errc failure) {
  if (failure == Errc::not_found) return "copy that file before you stop the server";
  if (failure == Errc::no_space) return "free space there, then open the store again";
  if (failure == Errc::closed) return "stop this server";
  if (failure == Errc::unsupported) return "copy the store to another disk";
  return "repair or replace the device, then open the store again";
}

}  // namespace

Media::Media(Executor& executor, Assembly assembly, EventSink report)
    : executor_(executor),
      report_(std::move(report)),
      superblock_(std::move(assembly.superblock)),
      halves_(std::move(assembly.halves)),
      confirmed_(superblock_.confirmed),
      writable_(fail(Errc::not_permitted, "the store is open only for reading")) {}

std::vector<HalfInfo> Media::describe_halves() const {
  std::vector<HalfInfo> described;
  for (const Half& half : halves_) {
    using State = HalfInfo::State;
    const State present = half.record.is_current ? State::current : State::syncing;
    const State absent = half.has_failed ? State::failed : State::missing;
    // The last half is kept for reading when it has been deleted.
    const bool exists = half.device && half.device->check_exists();
    described.push_back({half.record.path, exists ? present : absent});
  }
  return described;
}

bool Media::is_thin() const {
  return std::ranges::any_of(halves_,
                             [](const Half& c) { return c.device && c.device->is_thin(); });
}

DeviceTraits Media::traits() const {
  DeviceTraits any;
  for (const Half& half : halves_) {
    if (!half.device) continue;
    const DeviceTraits one = half.device->traits();
    any = {any.discards || one.discards, any.copies_on_write || one.copies_on_write,
           any.ignores_reserve || one.ignores_reserve,
           std::max(any.physical_sector_bytes, one.physical_sector_bytes)};
  }
  return any;
}

std::vector<std::shared_ptr<Device>> Media::trusted() const {
  std::vector<std::shared_ptr<Device>> devices;
  for (const Half& half : halves_) {
    if (half.is_trusted()) devices.push_back(half.device);
  }
  return devices;
}

const std::shared_ptr<Device>& Media::first_trusted() const {
  return std::ranges::find_if(halves_, &Half::is_trusted)->device;
}

std::shared_ptr<Device> Media::stale_half() const {
  for (const Half& half : halves_) {
    if (!half.record.is_current) return half.device;
  }
  return nullptr;
}

Half* Media::half_of(const Device& device) {
  const auto found =
      std::ranges::find_if(halves_, [&](const Half& c) { return c.device.get() == &device; });
  return found == halves_.end() ? nullptr : &*found;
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
  Half* half = half_of(device);
  if (half == nullptr) return;
  if (half->is_trusted() && trusted().size() == 1) {
    stop_writes(fmt::format("{}; {}", cause.message, remedy_for(cause.code)));
    return;
  }
  report_(Severity::error,
          fmt::format("going on without the half {}: {}", quote(half->record.path), cause.message));
  half_failure_ = cause.message;
  half->record.is_current = false;
  half->has_failed = cause.code != Errc::not_found;
  half->device.reset();
}

void Media::give_up_on_deleted() {
  for (const Half& half : halves_) {
    if (!half.device) continue;
    const Result<> exists = half.device->check_exists();
    if (!exists) give_up_on(*half.device, exists.error());
  }
}

void Media::refresh_halves() {
  give_up_on_deleted();
  for (Half& half : halves_) half.update_path();
}

Task<> Media::on_half(std::shared_ptr<Device> device, const Operation& operation) {
  Result<> done = co_await operation(*device);
  if (is_refused_for_space(done)) done = co_await retry_on_half(*device, operation);
  if (!done) give_up_on(*device, done.error());
}

Task<Result<>> Media::retry_on_half(Device& device, const Operation& operation) {
  const auto write = [this, &device, &operation]() -> Task<Result<>> {
    VARVE_CO_TRY(writable_);
    if (half_of(device) == nullptr) co_return Result<>();
    co_return co_await operation(device);
  };
  const auto may_give_up = [this] {
    return !waits_for_room_ || std::ranges::any_of(halves_, [this](const Half& half) {
      return half.is_trusted() && !full_host_.is_waiting_on(*half.device);
    });
  };
  return full_host_.retry(device, write, may_give_up);
}

Task<Result<>> Media::on_every_half(Operation operation) {
  VARVE_CO_TRY(writable_);
  if (halves_.size() == 1) {
    co_await on_half(halves_.front().device, operation);
    co_return writable_;
  }
  TaskGroup all(executor_);
  for (const Half& half : halves_) {
    if (half.device) all.spawn(on_half(half.device, operation));
  }
  co_await all.join();
  co_return writable_;
}

Task<Result<>> Media::write(DeviceOffset at, Bytes blocks) {
  bytes_written_ += blocks.size();
  return on_every_half([at, blocks](Device& device) { return write_fully(device, at, blocks); });
}

Task<Result<>> Media::write_through(DeviceOffset at, Bytes blocks) {
  bytes_written_ += blocks.size();
  const Operation write_one = [at, blocks](Device& device) {
    return write_fully(device, at, blocks, Durability::on_return);
  };
  VARVE_CO_TRY(co_await on_every_half(write_one));
  co_return co_await record_stale_halves();
}

Task<Result<>> Media::sync() {
  const Operation sync_one = [](Device& device) { return device.sync(); };
  VARVE_CO_TRY(co_await on_every_half(sync_one));
  co_return co_await record_stale_halves();
}

Task<Result<>> Media::record_stale_halves() {
  give_up_on_deleted();
  if (std::ranges::equal(halves_, superblock_.halves, {}, &Half::record)) co_return writable_;
  co_return co_await republish();
}

Task<Result<>> Media::reserve(DeviceOffset at, std::uint64_t length) {
  const std::vector<Half> halves = halves_;
  for (const Half& half : halves) {
    if (half.device) VARVE_CO_TRY(co_await half.device->reserve(raw(at), length));
  }
  co_return Result<>();
}

Task<> Media::discard(DeviceOffset at, std::uint64_t length) {
  const std::vector<Half> halves = halves_;
  for (const Half& half : halves) {
    // A discard that fails leaves the space allocated, which is harmless.
    if (half.device) std::ignore = co_await half.device->discard(raw(at), length);
  }
}

Task<Result<>> Media::write_superblock(Superblock superblock) {
  const Operation write_one = [&](Device& device) {
    Half& half = *half_of(device);
    superblock.self = half.record.id;
    return write_superblocks(executor_, device, superblock, half.spare_slot);
  };
  // A half that fails during one pass is recorded by the next.
  do {
    refresh_halves();
    const auto is_present = [](const Half& half) { return half.device != nullptr; };
    const bool goes_to_both = std::ranges::count_if(halves_, is_present) == kMaxHalves;
    ++superblock.generation;
    superblock.halves = records_of(halves_);
    superblock.format = kFormatVersion;
    superblock.time = executor_.wall_time();
    superblock.confirmed = confirmed_;
    if (goes_to_both) superblock.sent = {superblock.generation, superblock.checkpoint.incarnation};
    bytes_written_ += kSuperblockPlaces.size() * kBlockBytes;
    VARVE_CO_TRY(co_await on_every_half(write_one));
    if (goes_to_both && std::ranges::all_of(halves_, is_present)) confirmed_ = superblock.sent;
  } while (superblock.halves != records_of(halves_));
  superblock_ = std::move(superblock);
  co_return Result<>();
}

Task<Result<>> Media::publish(Checkpoint checkpoint) {
  const Mutex::Guard guard = co_await publishing_.lock();
  Superblock changed = superblock_;
  if (const std::uint64_t step = checkpoint.incarnation - changed.checkpoint.incarnation) {
    std::vector<std::uint32_t>& steps = changed.incarnation_steps;
    steps.insert(steps.begin(), static_cast<std::uint32_t>(step));
    steps.resize(std::min(steps.size(), kMaxIncarnationSteps));
  }
  changed.checkpoint = std::move(checkpoint);
  VARVE_CO_TRY(co_await write_superblock(std::move(changed)));
  if (trusted().size() < kMaxHalves) co_return Result<>();
  // Each half now records that the other has this checkpoint, so an older one must be a backup.
  co_return co_await write_superblock(superblock_);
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
  const std::vector<Half> halves = halves_;
  for (const Half& half : halves) {
    if (half.device) VARVE_CO_TRY(co_await half.device->grow(size_bytes));
  }
  for (const DeviceOffset place : kSuperblockPlaces) {
    if (changed.geometry.contains(place)) VARVE_CO_TRY(co_await reserve(place, 2 * kBlockBytes));
  }
  const Operation sync_one = [](Device& device) { return device.sync(); };
  VARVE_CO_TRY(co_await on_every_half(sync_one));
  co_return co_await write_superblock(std::move(changed));
}

}  // namespace varve
