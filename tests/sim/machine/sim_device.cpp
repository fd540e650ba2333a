#include "tests/sim/machine/sim_device.h"

#include <algorithm>
#include <bit>
#include <cstring>

namespace varve::sim {

class SimDevice::Spare final : public SpareSpace {
 public:
  explicit Spare(SimDevice& device) : device_(device), disk_(device.disk_) {}

  [[nodiscard]] std::uint64_t bytes() const override {
    return device_.is_dead() ? 0 : disk_.spare_bytes_;
  }
  Task<> grow_to(std::uint64_t bytes) override {
    co_await device_.executor_.delay(device_.executor_.random_latency());
    if (device_.is_dead() || bytes <= disk_.spare_bytes_) co_return;
    const std::uint64_t taken = std::min(bytes - disk_.spare_bytes_, disk_.host_free_bytes);
    disk_.host_free_bytes -= taken;
    disk_.spare_bytes_ += taken;
  }
  Task<> release(std::uint64_t bytes) override {
    co_await device_.executor_.delay(device_.executor_.random_latency());
    if (!device_.is_dead()) disk_.release_spare(bytes);
  }

 private:
  SimDevice& device_;
  SimDisk& disk_;
};

SimDevice::~SimDevice() {
  if (spare_) disk_.release_spare(spare_->bytes());
  if (calls_in_flight_ != 0) executor_.halt("a device was destroyed with calls in flight");
}

Fault SimDevice::issue(const Io& io, const std::byte* memory) {
  const std::uint64_t unit = io.kind == IoKind::read ? read_alignment() : kBlockBytes;
  if (io.offset % unit != 0 || io.length % unit != 0 ||
      std::bit_cast<std::uintptr_t>(memory) % read_alignment() != 0) {
    executor_.halt(fmt::format("misaligned I/O of {} bytes at {}", io.length, io.offset));
  }
  if (io.kind != IoKind::read && io.kind != IoKind::grow && io.offset + io.length > size_) {
    executor_.halt(fmt::format("I/O of {} bytes at {} is past the end", io.length, io.offset));
  }
  return !is_dead() && disk_.on_issue ? disk_.on_issue(io) : Fault::none;
}

Task<Result<>> SimDevice::travel(Io io) {
  ++calls_in_flight_;
  const Duration extra = io.kind == IoKind::reserve ? disk_.options().reserve_time : Duration{};
  co_await executor_.delay(executor_.random_latency() + extra);
  --calls_in_flight_;
  if (!is_dead() && disk_.on_complete) disk_.on_complete(io);
  if (is_dead()) co_return fail(Errc::io, "{} has lost its power", name());
  co_return Result<>{};
}

std::size_t SimDevice::shorten(std::size_t length, std::size_t unit) {
  return length <= unit ? length : executor_.chance().between(1, length / unit) * unit;
}

Failure SimDevice::injected_error() const {
  return fail(Errc::io, "{} reports an input/output error", name());
}

Failure SimDevice::host_is_full() const {
  return fail(Errc::no_space, "the host of {} is full", name());
}

Task<Result<std::size_t>> SimDevice::read(std::uint64_t offset, MutableBytes into) {
  const Io io{IoKind::read, offset, into.size()};
  const Fault fault = issue(io, into.data());
  into = into.first(std::min<std::uint64_t>(into.size(), size_ - std::min(size_, offset)));
  if (fault == Fault::short_io) into = into.first(shorten(into.size(), read_alignment()));

  // A read that races a write may see either side of it.
  Random& random = executor_.chance();
  const bool early = random.percent(30);
  if (early) disk_.peek(offset, into);
  bool readable = disk_.is_readable(offset, into.size());
  VARVE_CO_TRY(co_await travel(io));
  if (!early) {
    disk_.peek(offset, into);
    readable = disk_.is_readable(offset, into.size());
  }

  ++disk_.counters.reads;
  if (fault == Fault::error || !readable) {
    std::ranges::fill(into, std::byte{0xEE});
    co_return injected_error();
  }
  if (fault == Fault::flipped && !into.empty()) random.pick(into) ^= std::byte{0x10};
  disk_.counters.bytes_read += into.size();
  co_return into.size();
}

Task<Result<std::size_t>> SimDevice::write(std::uint64_t offset, Bytes from) {
  const Io io{IoKind::write, offset, from.size()};
  const Fault fault = issue(io, from.data());
  if (fault == Fault::short_io) from = from.first(shorten(from.size(), kBlockBytes));
  const bool fits = !is_dead() && disk_.allocate_for_write(offset, from.size());
  const SimDisk::Ticket ticket = fits ? disk_.begin_write(offset, from) : 0;
  VARVE_CO_TRY(co_await travel(io));
  if (!fits) co_return host_is_full();

  std::vector<SimDisk::Change> changes = disk_.end_write(ticket);
  for (std::size_t i = 0; i < changes.size(); ++i) {
    if (std::memcmp(changes[i].contents->data(), &from[i * kBlockBytes], kBlockBytes) != 0) {
      executor_.halt(fmt::format("the buffer of the write at {} changed in flight", offset));
    }
  }
  land(std::move(changes), fault);
  ++disk_.counters.writes;
  if (fault == Fault::error) co_return injected_error();
  disk_.counters.bytes_written += from.size();
  co_return from.size();
}

void SimDevice::land(std::vector<SimDisk::Change> changes, Fault fault) {
  if (fault == Fault::lost || changes.empty()) return;
  Random& random = executor_.chance();
  if (fault == Fault::flipped) {
    SimDisk::Change& victim = random.pick(changes);
    auto flipped = std::make_shared<SimDisk::BlockBytes>(*victim.contents);
    random.pick(*flipped) ^= std::byte{0x10};
    victim.contents = std::move(flipped);
  } else if (fault == Fault::misdirected) {
    const std::vector<std::uint64_t> targets = disk_.written_blocks();
    if (!targets.empty()) random.pick(changes).index = random.pick(targets) / kBlockBytes;
  }
  for (SimDisk::Change& change : changes) {
    if (fault != Fault::error || random.percent(50)) disk_.cache(std::move(change));
  }
}

Task<Result<std::size_t>> SimDevice::write_through(std::uint64_t offset, Bytes from) {
  Result<std::size_t> written = co_await write(offset, from);
  VARVE_CO_TRY(written);
  const Io only_these{IoKind::sync, offset, *written};
  VARVE_CO_TRY(co_await sync_blocks(only_these));
  co_return written;
}

Task<Result<>> SimDevice::sync() { return sync_blocks({IoKind::sync}); }

Task<Result<>> SimDevice::sync_blocks(Io io) {
  const Fault fault = issue(io);
  const SimDisk::SyncPoint point = disk_.begin_sync();
  VARVE_CO_TRY(co_await travel(io));
  ++disk_.counters.syncs;
  if (fault == Fault::error) {
    disk_.fail_sync(point, executor_.chance());
    co_return injected_error();
  }
  if (fault != Fault::lost && io.length == 0) disk_.end_sync(point);
  if (fault != Fault::lost && io.length > 0) disk_.end_sync_of(point, io.offset, io.length);
  // The power may fail after the disk has done its part and before anybody hears of it.
  co_return co_await travel(io);
}

Task<Result<>> SimDevice::reserve(std::uint64_t offset, std::uint64_t length) {
  const Io io{IoKind::reserve, offset, length};
  const Fault fault = issue(io);
  VARVE_CO_TRY(co_await travel(io));
  if (fault == Fault::error) co_return injected_error();
  const HostKind host = disk_.options().host;
  if (host != HostKind::reserving && !spare_) spare_ = std::make_unique<Spare>(*this);
  if (host != HostKind::unreserving && !disk_.allocate(offset, length)) co_return host_is_full();
  co_return Result<>{};
}

Task<Result<>> SimDevice::discard(std::uint64_t offset, std::uint64_t length) {
  const Io io{IoKind::discard, offset, length};
  const Fault fault = issue(io);
  VARVE_CO_TRY(co_await travel(io));
  ++disk_.counters.discards;
  if (fault == Fault::error) co_return injected_error();
  disk_.discard(offset, length, executor_.chance());
  co_return Result<>{};
}

Task<Result<>> SimDevice::grow(std::uint64_t size) {
  const Io io{IoKind::grow, 0, size};
  const Fault fault = issue(io);
  VARVE_CO_TRY(co_await travel(io));
  if (fault == Fault::error) co_return injected_error();
  disk_.size_ = std::max(disk_.size_, size);
  size_ = disk_.size_;
  co_return Result<>{};
}

}  // namespace varve::sim
