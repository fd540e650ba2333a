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

MutableBytes part_for(const Extent& extent, std::uint64_t offset, MutableBytes into) {
  return into.subspan(extent.range.offset - offset, extent.range.length);
}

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

Task<Result<>> ChunkReader::read_carefully(const Extent& extent, MutableBytes into) {
  const Result<Blob> stored = co_await verifier_.read(stored_at(extent.chunk));
  if (!stored) co_return failure_of(stored);
  if (!unpack_chunk(extent.chunk, *stored, extent.skip, into)) co_return undecodable(extent.chunk);
  co_return Result<>();
}

Task<Result<>> ChunkReader::read_cluster(Cluster cluster, std::uint64_t offset, MutableBytes into) {
  while (buffered_bytes_ >= kMaxBufferedBytes) co_await buffer_freed_.wait();
  const std::shared_ptr<Device> device = media_.first_trusted();
  const std::uint64_t alignment = device->read_alignment();
  const std::uint64_t start = round_down(raw(cluster.start), alignment);
  const Buffer buffer(round_up(raw(cluster.start) + cluster.size, alignment) - start);
  buffered_bytes_ += buffer.size();
  const Result<> fetched = co_await read_fully(*device, DeviceOffset{start}, buffer.bytes());

  std::vector<const Extent*> failed;
  const auto unpack_all = [&] {
    const Chunk* verified = nullptr;
    for (const Extent& extent : cluster.extents) {
      const Chunk& chunk = extent.chunk;
      const Bytes stored = buffer.bytes().subspan(raw(chunk.address) - start, chunk.stored_bytes);
      const bool is_sound = fetched && ((verified != nullptr && *verified == chunk) ||
                                        checksum_of(stored) == chunk.checksum);
      if (is_sound && unpack_chunk(chunk, stored, extent.skip, part_for(extent, offset, into))) {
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
    co_await executor_.offload(work);
  }

  Result<> outcome;
  for (const Extent* extent : failed) {
    if (outcome) outcome = co_await read_carefully(*extent, part_for(*extent, offset, into));
  }
  buffered_bytes_ -= buffer.size();
  buffer_freed_.notify_all();
  co_return outcome;
}

Task<Result<>> ChunkReader::read(Extents extents, std::uint64_t offset, MutableBytes into) {
  zero_between(extents, offset, into);
  std::erase_if(extents, [&](const Extent& extent) {
    return std::ranges::any_of(streams_, [&](const RecordStream* stream) {
      const Bytes stored = stream->buffered(extent.chunk);
      return !stored.empty() &&
             unpack_chunk(extent.chunk, stored, extent.skip, part_for(extent, offset, into));
    });
  });
  if (extents.empty()) co_return Result<>();

  const Segments::ReadGuard guard(segments_);
  std::ranges::sort(extents, {}, [](const Extent& extent) { return extent.chunk.address; });
  const auto take_cluster = [](std::span<const Extent> rest) {
    Cluster cluster{.start = rest.front().chunk.address};
    std::size_t count = 0;
    for (; count < rest.size(); ++count) {
      const std::uint64_t at = raw(rest[count].chunk.address) - raw(cluster.start);
      const std::uint64_t end = at + rest[count].chunk.stored_bytes;
      if (at > cluster.size + kMaxGapBytes || end > kMaxClusterBytes) break;
      cluster.size = std::max(cluster.size, end);
    }
    cluster.extents = rest.first(count);
    return cluster;
  };
  std::span<const Extent> rest = extents;
  if (const Cluster only = take_cluster(rest); only.extents.size() == rest.size()) {
    co_return co_await read_cluster(only, offset, into);
  }
  TaskGroup reads(executor_);
  while (!rest.empty()) {
    const Cluster cluster = take_cluster(rest);
    rest = rest.subspan(cluster.extents.size());
    if (reads.running() >= kMaxClustersInFlight) {
      co_await reads.wait_for_fewer_than(kMaxClustersInFlight);
    }
    reads.spawn(read_cluster(cluster, offset, into));
  }
  co_await reads.join();
  co_return reads.outcome();
}

}  // namespace varve
