#include "store/engine/tidier.h"

namespace varve {
namespace {

constexpr std::size_t kMaxStripes = 65'536;
constexpr std::uint64_t kAmpleHostBytes = 16 * kGiB;
constexpr std::size_t kMaxTidyingReads = 64;
/// A window of more chunks, or of more stored bytes, is left as it is. That bounds the memory.
constexpr std::size_t kMaxChunksOfWindow = 128;
constexpr std::uint64_t kMaxStoredBytesOfWindow = 4 * kWindowBytes;

/// True if the chunks lie in more than one place for every two windows of `length`.
bool is_scattered(std::vector<Chunk> chunks, std::uint64_t length) {
  std::ranges::sort(chunks, {}, &Chunk::address);
  std::uint64_t gaps = 0;
  for (std::size_t i = 1; i < chunks.size(); ++i) {
    const DeviceOffset end = chunks[i - 1].address + chunks[i - 1].stored_bytes;
    if (chunks[i].address > end + kWindowBytes) ++gaps;
  }
  return gaps > 1 + (length / (2 * kWindowBytes));
}

/// Versions that follow each other. If they have one new chunk, `stored` holds it.
struct Neighbours {
  std::span<const DataVersion> versions;
  Chunk chunk;
  Blob stored;
};

/// Each longer run fills part of what a long write would have made one chunk.
std::vector<Neighbours> runs_of(std::span<const DataVersion> versions) {
  constexpr std::uint64_t kJoinedBytes = chunk_bytes_for(Codec::lz4);
  const auto owns_chunk = [](const Extent& extent) {
    return !extent.shared && extent.range.length == extent.chunk.logical_bytes;
  };
  std::vector<Neighbours> runs;
  for (std::size_t count = 1; !versions.empty(); ++count) {
    const Extent& last = versions[count - 1].extent;
    const std::uint64_t end =
        round_down(versions[0].extent.range.offset, kJoinedBytes) + kJoinedBytes;
    if (count < versions.size()) {
      const Extent& following = versions[count].extent;
      if (owns_chunk(last) && owns_chunk(following) && last.range.end() == following.range.offset &&
          following.range.end() <= end) {
        continue;
      }
    }
    runs.push_back({versions.first(count)});
    versions = versions.subspan(std::exchange(count, 0));
  }
  return runs;
}

/// Gives the run one chunk, unless that would take more space. Safe to call on a worker.
void join_chunks(Neighbours& run, const Cleaner::ChunkSource& source) {
  Blob plain;
  CodecSettings settings;
  std::uint64_t charges = 0;
  for (const DataVersion& version : run.versions) {
    const Chunk& chunk = version.extent.chunk;
    plain.resize(plain.size() + chunk.logical_bytes);
    if (!unpack_chunk(chunk, source(chunk), 0, MutableBytes(plain).last(chunk.logical_bytes)))
      return;
    settings.codec = std::max(settings.codec, chunk.codec);
    charges += version.extent.charge();
  }
  Blob scratch(plain.size());
  const auto [chunk, stored] = pack_chunk(settings, plain, scratch);
  if (stored.size() + kChunkOverheadBytes > charges) return;
  run.chunk = chunk;
  run.stored.assign(stored.begin(), stored.end());
}

}  // namespace

void Tidier::notice(VolumeId volume, Range range, std::span<const Extent> extents) {
  std::vector<Chunk> chunks;
  for (const Extent& extent : extents) chunks.push_back(extent.chunk);
  if (stripes_.size() >= kMaxStripes || !is_scattered(std::move(chunks), range.length)) return;
  if (stripes_.empty()) parts_.segments.changed().notify_all();
  for (std::uint64_t at = range.offset / kStripeBytes; at * kStripeBytes < range.end(); ++at) {
    stripes_.emplace(volume, at);
  }
}

Instant Tidier::due() const {
  if (stripes_.empty()) return Instant::max();
  // A checkpoint must first put the latest writes into the index.
  const bool has_backlog = parts_.schedule.recent().entries > 0;
  return (has_backlog ? parts_.executor.now() : parts_.queue.idle_since()) + kIdleTime;
}

Task<std::vector<DataVersion>> Tidier::find_chunks(Stripe stripe) {
  constexpr std::uint64_t kWindows = kStripeBytes / kWindowBytes;
  const OwnerId owner = owner_of(stripe.first);
  const std::uint64_t first = stripe.second * kWindows;
  std::vector<DataVersion> versions;
  const auto look = [&](Transaction& transaction) {
    versions.clear();
    const KeyRange rows = rows_of(IndexTable::head, owner, first, first + kWindows - 1);
    for (const Row& row : transaction.rows(rows, kWindows)) {
      const std::size_t earlier = versions.size();
      std::set<DeviceOffset> seen;
      std::uint64_t stored_bytes = 0;
      for (const Extent& extent : transaction.extents_in(row.key, row.value)) {
        if (!extent.is_data() || !seen.insert(extent.chunk.address).second) continue;
        versions.push_back({owner, kForever, extent});
        stored_bytes += extent.chunk.stored_bytes;
      }
      if (seen.size() > kMaxChunksOfWindow || stored_bytes > kMaxStoredBytesOfWindow) {
        versions.resize(earlier);
      }
    }
  };
  const Result<> looked = co_await parts_.index.run(look);
  if (!looked) versions.clear();
  co_return versions;
}

Task<> Tidier::read_chunk(Chunk chunk, Blob* stored) {
  Result<Blob> read = co_await parts_.verifier.read(stored_at(chunk));
  if (read) *stored = std::move(*read);
}

Task<Result<bool>> Tidier::move_in_order(const Cleaner::ChunkSource& source,
                                         std::span<const DataVersion> versions) {
  std::vector<Neighbours> runs = runs_of(versions);
  const std::function<void()> join_all = [&] {
    for (Neighbours& run : runs) {
      if (run.versions.size() > 1) join_chunks(run, source);
    }
  };
  co_await parts_.executor.offload(join_all);
  for (const Neighbours& run : runs) {
    const PackedChunk joined{run.chunk, run.stored};
    Task<Result<bool>> move = run.stored.empty() ? parts_.cleaner.move(source, run.versions)
                                                 : parts_.cleaner.join(joined, run.versions);
    Result<bool> moved = co_await move;
    if (!moved.value_or(false)) co_return moved;
  }
  co_return true;
}

// The old copies become garbage, which costs much to clean in a full store, and fills a host.
bool Tidier::has_space_to_spare() const {
  const SpaceBudget budget = parts_.budget();
  return budget.used_bytes() < budget.limit_bytes() / 4 * 3 && !parts_.provisioner.is_host_full() &&
         parts_.provisioner.host_free_bytes() > std::min(2 * budget.used_bytes(), kAmpleHostBytes);
}

Task<Result<bool>> Tidier::advance() {
  if (!has_space_to_spare()) {
    stripes_.clear();
    co_return false;
  }
  const Stripe stripe = *stripes_.begin();
  stripes_.erase(stripes_.begin());
  const std::vector<DataVersion> versions = co_await find_chunks(stripe);
  std::vector<Chunk> chunks;
  std::uint64_t bytes = 0;
  for (const DataVersion& version : versions) {
    bytes += chunks.emplace_back(version.extent.chunk).stored_bytes;
  }
  co_await parts_.provisioner.fill();
  if (!is_scattered(chunks, kStripeBytes) || !parts_.budget().allows(Tier::write, bytes)) {
    co_await parts_.executor.yield();
    co_return false;
  }

  std::map<DeviceOffset, Blob> stored;
  TaskGroup reads(parts_.executor);
  for (const Chunk& chunk : chunks) {
    co_await reads.wait_for_fewer_than(kMaxTidyingReads);
    reads.spawn(read_chunk(chunk, &stored[chunk.address]));
  }
  co_await reads.join();
  // A damaged chunk stays where it is, so its stripe might never come to be in order.
  const auto is_read = [&](const Chunk& chunk) {
    return stored[chunk.address].size() == chunk.stored_bytes;
  };
  if (!std::ranges::all_of(chunks, is_read)) co_return false;

  parts_.schedule.add_unlogged();
  const Cleaner::ChunkSource source = [&](const Chunk& c) { return Bytes(stored.at(c.address)); };
  const Result<bool> moved = co_await move_in_order(source, versions);
  if (!moved && moved.error().code != Errc::corrupt) co_return moved;
  VARVE_CO_TRY(co_await parts_.cleaner.finish());
  parts_.schedule.add_copied(bytes);
  tidied_bytes_ += bytes;
  co_return true;
}

}  // namespace varve
