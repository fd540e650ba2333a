#include "tests/sim/machine/sim_disk.h"

#include <algorithm>
#include <cstring>

namespace varve::sim {
namespace {

/// How one power cut treats the cache. Any loss hides what follows it in a log, so the mild
/// mixes are the ones that reach deep.
struct Tearing {
  std::uint64_t whole_percent = 0;  ///< Blocks that get out entirely.
  std::uint64_t torn_percent = 0;   ///< Of the other blocks, those decided sector by sector.
};

Tearing pick_tearing(Random& random) {
  return {random.one_of<std::uint64_t>({0, 0, 30, 70, 90, 98, 100}),
          random.one_of<std::uint64_t>({0, 30, 100})};
}

}  // namespace

SimDisk::SimDisk(DiskOptions options)
    : options_(std::move(options)), size_(options_.size_bytes), durable_size_(size_) {}

SimDisk SimDisk::fork() const {
  SimDisk copy(*this);
  copy.on_issue = nullptr;
  copy.on_complete = nullptr;
  copy.in_flight_.clear();
  return copy;
}

void SimDisk::cut_power(Random& random) {
  for (auto& [ticket, changes] : std::exchange(in_flight_, {})) {
    for (Change& change : changes) cache(std::move(change));
  }
  tear(++tickets_, random);
  cache_.clear();
  lost_writeback_ = false;
  if (size_ > durable_size_ && random.percent(50)) {
    size_ = durable_size_;
    std::erase_if(medium_, [&](const auto& entry) { return entry.first * kBlockBytes >= size_; });
  }
  durable_size_ = size_;
  release_spare(spare_bytes_);
  ++incarnation_;
}

void SimDisk::kill_process(Random& random) {
  for (auto& [ticket, changes] : std::exchange(in_flight_, {})) {
    const auto percent = random.one_of<std::uint64_t>({0, 70, 100});
    for (Change& change : changes) {
      if (random.percent(percent)) cache(std::move(change));
    }
  }
  release_spare(spare_bytes_);
  ++incarnation_;
}

void SimDisk::tear(Ticket before, Random& random) {
  const Tearing tearing = pick_tearing(random);
  for (; !unsynced_.empty() && unsynced_.front().ticket < before; unsynced_.pop_front()) {
    const Change& change = unsynced_.front();
    if (random.percent(tearing.whole_percent)) {
      persist(change.index, change.contents);
    } else if (random.percent(tearing.torn_percent)) {
      const auto old = medium_.find(change.index);
      auto mixed = std::make_shared<BlockBytes>(old == medium_.end() ? BlockBytes{} : *old->second);
      const BlockBytes fresh = change.contents ? *change.contents : BlockBytes{};
      for (std::size_t at = 0; at < kBlockBytes; at += options_.sector_bytes) {
        const MutableBytes sector = MutableBytes(*mixed).subspan(at, options_.sector_bytes);
        if (random.percent(60)) {
          std::memcpy(sector.data(), &fresh.at(at), sector.size());
        } else if (random.percent(40)) {
          random.fill(sector);
        }
      }
      persist(change.index, std::move(mixed));
    }
  }
}

void SimDisk::persist(std::uint64_t index, Block contents) {
  if (contents) {
    medium_[index] = std::move(contents);
  } else {
    medium_.erase(index);
  }
}

SimDisk::Block SimDisk::visible(std::uint64_t index) const {
  if (const auto cached = cache_.find(index); cached != cache_.end()) return cached->second;
  const auto stored = medium_.find(index);
  return stored == medium_.end() ? nullptr : stored->second;
}

std::vector<std::uint64_t> SimDisk::written_blocks() const {
  std::set<std::uint64_t> offsets;
  for (const auto* blocks : {&medium_, &cache_}) {
    for (const auto& [index, contents] : *blocks) {
      if (visible(index)) offsets.insert(index * kBlockBytes);
    }
  }
  return {offsets.begin(), offsets.end()};
}

void SimDisk::peek(std::uint64_t offset, MutableBytes into) const {
  while (!into.empty()) {
    const std::size_t skip = offset % kBlockBytes;
    const std::size_t length = std::min(into.size(), kBlockBytes - skip);
    if (const Block block = visible(offset / kBlockBytes)) {
      std::memcpy(into.data(), &block->at(skip), length);
    } else {
      std::memset(into.data(), 0, length);
    }
    offset += length;
    into = into.subspan(length);
  }
}

void SimDisk::poke(std::uint64_t offset, Bytes from) {
  while (!from.empty()) {
    const std::uint64_t index = offset / kBlockBytes;
    const std::size_t skip = offset % kBlockBytes;
    const std::size_t length = std::min(from.size(), kBlockBytes - skip);
    auto block = std::make_shared<BlockBytes>();
    peek(index * kBlockBytes, *block);
    std::memcpy(&block->at(skip), from.data(), length);
    std::erase_if(unsynced_, [&](const Change& change) { return change.index == index; });
    cache_.erase(index);
    persist(index, std::move(block));
    offset += length;
    from = from.subspan(length);
  }
}

void SimDisk::flip_bit(std::uint64_t offset, unsigned bit) {
  std::array<std::byte, 1> value{};
  peek(offset, value);
  value[0] ^= std::byte{1} << bit;
  poke(offset, value);
}

SimDisk::Ticket SimDisk::begin_write(std::uint64_t offset, Bytes from) {
  std::vector<Change>& changes = in_flight_[++tickets_];
  for (std::size_t at = 0; at < from.size(); at += kBlockBytes) {
    auto block = std::make_shared_for_overwrite<BlockBytes>();
    std::memcpy(block->data(), &from[at], kBlockBytes);
    changes.push_back({(offset + at) / kBlockBytes, std::move(block)});
  }
  return tickets_;
}

std::vector<SimDisk::Change> SimDisk::end_write(Ticket write) {
  return std::move(in_flight_.extract(write).mapped());
}

void SimDisk::cache(Change change) {
  change.ticket = ++tickets_;
  cache_[change.index] = change.contents;
  unreadable_.erase(change.index);
  unsynced_.push_back(std::move(change));
}

void SimDisk::end_sync(SyncPoint point) {
  for (; !unsynced_.empty() && unsynced_.front().ticket < point.ticket; unsynced_.pop_front()) {
    persist(unsynced_.front().index, std::move(unsynced_.front().contents));
  }
  durable_size_ = std::max(durable_size_, point.size);
  if (unsynced_.empty() && !lost_writeback_) cache_.clear();
}

void SimDisk::end_sync_of(SyncPoint point, std::uint64_t offset, std::uint64_t length) {
  const auto is_covered = [&](const Change& change) {
    return change.ticket < point.ticket && (change.index * kBlockBytes) - offset < length;
  };
  for (const Change& change : unsynced_) {
    if (is_covered(change)) persist(change.index, change.contents);
  }
  std::erase_if(unsynced_, is_covered);
}

void SimDisk::fail_sync(SyncPoint point, Random& random) {
  tear(point.ticket, random);
  lost_writeback_ = true;
}

bool SimDisk::allocate(std::uint64_t offset, std::uint64_t length) {
  if (!options_.thin) return true;
  for (std::uint64_t at = offset; at < offset + length; at += kBlockBytes) {
    if (allocated_.contains(at / kBlockBytes)) continue;
    if (host_free_bytes < kBlockBytes) return false;
    host_free_bytes -= kBlockBytes;
    allocated_.insert(at / kBlockBytes);
  }
  return true;
}

bool SimDisk::allocate_for_write(std::uint64_t offset, std::uint64_t length) {
  for (std::uint64_t at = offset; at < offset + length; at += kBlockBytes) {
    const std::uint64_t index = at / kBlockBytes;
    const bool is_copied = options_.host == HostKind::copy_on_write && visible(index);
    if (is_copied && host_free_bytes < kBlockBytes) return false;
    if (!shared_.contains(index)) continue;
    if (host_free_bytes < kBlockBytes) return false;
    host_free_bytes -= kBlockBytes;
    shared_.erase(index);
  }
  return allocate(offset, length);
}

void SimDisk::release_spare(std::uint64_t bytes) {
  bytes = std::min(bytes, spare_bytes_);
  spare_bytes_ -= bytes;
  host_free_bytes += bytes;
}

void SimDisk::discard(std::uint64_t offset, std::uint64_t length, Random& random) {
  Block contents;
  const bool keeps_contents = random.percent(25);
  if (random.percent(25)) {
    auto garbage = std::make_shared<BlockBytes>();
    random.fill(*garbage);
    contents = std::move(garbage);
  }
  for (std::uint64_t at = offset; at < offset + length; at += kBlockBytes) {
    const std::uint64_t index = at / kBlockBytes;
    host_free_bytes += (allocated_.erase(index) - shared_.erase(index)) * kBlockBytes;
    if (!keeps_contents && visible(index)) cache({index, contents});
  }
}

bool SimDisk::is_readable(std::uint64_t offset, std::uint64_t length) const {
  const auto bad = unreadable_.lower_bound(offset / kBlockBytes);
  return bad == unreadable_.end() || *bad * kBlockBytes >= offset + length;
}

}  // namespace varve::sim
