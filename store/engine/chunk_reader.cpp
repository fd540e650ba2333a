#include "store/engine/chunk_reader.h"

namespace varve {
namespace {

constexpr std::size_t kMaxClusterBytes = kMiB;
/// Reading over a gap this small, such as a record's header, is cheaper than another request.
constexpr std::size_t kMaxGapBytes = 12 * kKiB;
constexpr std::size_t kMaxClustersInFlight = 64;
constexpr std::size_t kMaxBufferedBytes = 12 * kMiB;
/// From this much on, unpacking is worth the trip to a worker.
constexpr std::size_t kMinOffloadBytes = 192 * kKiB;

Failure undecodable(const Chunk& chunk) {
  return fail(Errc::corrupt, "the chunk at byte {} of the store does not decode",
              raw(chunk.address));
}

void zero_between(const Extents& extents, std::uint64_t offset, MutableBytes into) {
  std::size_t done = 0;
  for (const Extent& extent : extents) {
    VARVE_ASSERT(extent.range.offset >= offset + done &&
                 extent.range.end() <= offset + into.size());
    std::memset(into.data() + done, 0, extent.range.offset - offset - done);
    done = extent.range.end() - offset;
  }
  std::memset(into.data() + done, 0, into.size() - done);
}

}  // namespace

bool ChunkReader::Target::unpack(const Extent& extent, Bytes stored) const {
  return into.empty() ||
         unpack_chunk(extent.chunk, stored, extent.skip,
                      into.subspan(extent.range.offset - offset, extent.range.length));
}

ChunkReader::Cluster ChunkReader::first_cluster(std::span<const Extent> extents) {
  Cluster cluster{.start = extents.front().chunk.address};
  std::size_t count = 0;
  for (; count < extents.size(); ++count) {
    const std::uint64_t at = raw(extents[count].chunk.address) - raw(cluster.start);
    const std::uint64_t end = at + extents[count].chunk.stored_bytes;
    if (at > cluster.size + kMaxGapBytes || end > kMaxClusterBytes) break;
    cluster.size = std::max(cluster.size, end);
  }
  cluster.extents = extents.first(count);
  return cluster;
}

Bytes ChunkReader::buffered(const Chunk& chunk) const {
  const Bytes stored = parts_.streams[0]->buffered(chunk);
  return stored.empty() ? parts_.streams[1]->buffered(chunk) : stored;
}

bool ChunkReader::is_on_its_way(const Chunk& chunk) const {
  return on_their_way_.contains(ChunkCache::key_of(chunk));
}

Task<Result<>> ChunkReader::read_carefully(const Extent& extent, Target target) {
  const Result<Blob> stored = co_await parts_.verifier.read(stored_at(extent.chunk));
  if (!stored) co_return failure_of(stored);
  if (!target.unpack(extent, *stored)) co_return undecodable(extent.chunk);
  co_return Result<>();
}

Task<Result<>> ChunkReader::fetch_cluster(Cluster cluster, Target target) {
  while (buffered_bytes_ >= kMaxBufferedBytes) co_await fetched_.wait();
  const std::shared_ptr<Device> device = parts_.media.first_trusted();
  const std::uint64_t alignment = device->read_alignment();
  const std::uint64_t start = round_down(raw(cluster.start), alignment);
  const Buffer buffer(round_up(raw(cluster.start) + cluster.size, alignment) - start);
  buffered_bytes_ += buffer.size();
  const Result<> fetched = co_await read_fully(*device, DeviceOffset{start}, buffer.bytes());
  const auto stored_bytes_of = [&](const Chunk& chunk) {
    return buffer.bytes().subspan(raw(chunk.address) - start, chunk.stored_bytes);
  };

  std::vector<const Extent*> failed;
  const auto unpack_all = [&] {
    const Chunk* verified = nullptr;
    for (const Extent& extent : cluster.extents) {
      const Chunk& chunk = extent.chunk;
      const bool is_sound = fetched && ((verified != nullptr && *verified == chunk) ||
                                        checksum_of(stored_bytes_of(chunk)) == chunk.checksum);
      if (is_sound && target.unpack(extent, stored_bytes_of(chunk))) {
        verified = &chunk;
      } else {
        failed.push_back(&extent);
      }
    }
  };
  if (cluster.size < kMinOffloadBytes) {
    unpack_all();
  } else {
    const std::function<void()> work = unpack_all;
    co_await parts_.executor.offload(work);
  }

  for (const Extent& extent : cluster.extents) {
    if (target.caching == Caching::on) {
      on_their_way_.erase(ChunkCache::key_of(extent.chunk));
    } else if (target.caching == Caching::off || !parts_.cache.misses_again(extent.chunk)) {
      continue;
    }
    if (std::ranges::binary_search(failed, &extent)) continue;
    parts_.cache.insert(extent.chunk, stored_bytes_of(extent.chunk),
                        target.into.empty() ? 0 : extent.range.length);
  }
  Result<> outcome;
  for (const Extent* extent : failed) {
    if (outcome && !target.into.empty()) outcome = co_await read_carefully(*extent, target);
  }
  buffered_bytes_ -= buffer.size();
  fetched_.notify_all();
  co_return outcome;
}

Task<Result<>> ChunkReader::fetch(Extents& extents, Target target) {
  std::ranges::sort(extents, {}, [](const Extent& extent) { return extent.chunk.address; });
  if (target.caching == Caching::on) {
    for (const Extent& extent : extents) on_their_way_.insert(ChunkCache::key_of(extent.chunk));
  }
  std::span<const Extent> rest = extents;
  if (const Cluster only = first_cluster(rest); only.extents.size() == rest.size()) {
    co_return co_await fetch_cluster(only, target);
  }
  TaskGroup reads(parts_.executor);
  Instant began = parts_.executor.now();
  while (!rest.empty()) {
    const Cluster cluster = first_cluster(rest);
    rest = rest.subspan(cluster.extents.size());
    if (reads.running() >= kMaxClustersInFlight || buffered_bytes_ >= kMaxBufferedBytes / 4) {
      co_await reads.wait_for_fewer_than(std::max(reads.running(), 1UL));
      if (target.into.empty() && waiting_reads_ == 0) co_await parts_.queue.pace(began);
    }
    reads.spawn(fetch_cluster(cluster, target));
  }
  co_await reads.join();
  co_return reads.outcome();
}

Task<Result<>> ChunkReader::unpack_hits(const Hits& hits, Target target) {
  std::uint64_t bytes = 0;
  for (const auto& [extent, stored] : hits) bytes += extent.range.length;
  Result<> outcome;
  const auto unpack_all = [&] {
    for (const auto& [extent, stored] : hits) {
      if (!target.unpack(extent, *stored)) outcome = undecodable(extent.chunk);
    }
  };
  if (bytes < kMinOffloadBytes) {
    unpack_all();
  } else {
    const std::function<void()> work = unpack_all;
    co_await parts_.executor.offload(work);
  }
  co_return outcome;
}

Task<Result<>> ChunkReader::read(Extents extents, std::uint64_t offset, MutableBytes into,
                                 Caching caching) {
  const Target target{offset, into, caching};
  zero_between(extents, offset, into);
  std::erase_if(extents, [&](const Extent& extent) {
    const Bytes stored = buffered(extent.chunk);
    return !stored.empty() && target.unpack(extent, stored);
  });

  const Segments::ReadGuard guard(parts_.segments);
  Hits hits;
  while (!extents.empty()) {
    Extents awaited;
    std::erase_if(extents, [&](const Extent& extent) {
      if (std::shared_ptr<const Blob> stored = parts_.cache.read(extent)) {
        hits.emplace_back(extent, std::move(stored));
        return true;
      }
      if (is_on_its_way(extent.chunk)) awaited.push_back(extent);
      return is_on_its_way(extent.chunk);
    });
    if (!extents.empty()) VARVE_CO_TRY(co_await fetch(extents, target));
    ++waiting_reads_;
    for (const Extent& extent : awaited) {
      while (is_on_its_way(extent.chunk)) co_await fetched_.wait();
    }
    --waiting_reads_;
    extents = std::move(awaited);
  }
  if (hits.empty()) co_return Result<>();
  co_return co_await unpack_hits(hits, target);
}

Task<> ChunkReader::prefetch(Extents extents) {
  std::erase_if(extents, [&](const Extent& extent) {
    const Chunk& chunk = extent.chunk;
    return parts_.cache.contains(chunk) || is_on_its_way(chunk) || !buffered(chunk).empty();
  });
  const Target cache_only;
  if (!extents.empty()) std::ignore = co_await fetch(extents, cache_only);
}

}  // namespace varve
