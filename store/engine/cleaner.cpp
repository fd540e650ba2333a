#include "store/engine/cleaner.h"

#include "store/index/overlay.h"

namespace varve {
namespace {

constexpr std::size_t kChunksPerTransaction = 64;
constexpr std::size_t kPagesPerRead = 64;

/// True if the store has been written over twice since the segment was.
bool is_cold(const Segments& segments, SegmentId segment) {
  return segments.clock() - segments[segment].stamp > 2 * segments.count(Segment::State::closed);
}

/// Safe to call on a worker.
void pack_harder(std::span<ColdChunk> chunks) {
  Blob window(kWindowBytes);
  for (ColdChunk& cold : chunks) {
    const MutableBytes plain = MutableBytes(window).first(cold.packed.chunk.logical_bytes);
    if (!cold.settings || !unpack_chunk(cold.packed.chunk, cold.packed.stored, 0, plain)) continue;
    cold.room.resize(plain.size());
    const PackedChunk harder = pack_chunk(*cold.settings, plain, cold.room);
    // zstd is slower to read, so it has to be clearly smaller.
    if (harder.stored.size() < cold.packed.stored.size() * 15 / 16) cold.packed = harder;
  }
}

}  // namespace

Task<Result<bool>> Cleaner::clean(SegmentId segment) {
  VARVE_ASSERT(parts_.segments[segment].state == Segment::State::closed);
  const bool holds_pages = parts_.segments[segment].kind == Segment::Kind::pages;
  has_left_overwritten_ = false;
  Task<Result<bool>> cleaning = holds_pages ? clean_pages(segment) : clean_chunks(segment);
  const std::uint64_t live = parts_.segments[segment].live_bytes;
  Result<bool> finished = co_await cleaning;
  ++cleaned_segments_;
  cleaned_bytes_ += live - std::min<std::uint64_t>(live, parts_.segments[segment].live_bytes);
  if (!finished && finished.error().code == Errc::corrupt) finished = true;
  if (finished.value_or(false) && parts_.segments[segment].live_bytes > 0 &&
      !has_left_overwritten_) {
    parts_.segments.mark_stuck(segment);
  }
  co_return finished;
}

Task<Result<bool>> Cleaner::move_chunk(Write write, Bytes stored) {
  const ChunkSource source = [stored](const Chunk& /*chunk*/) { return stored; };
  co_return co_await move_writes(source, std::span(&write, 1));
}

Task<Result<bool>> Cleaner::clean_pages(SegmentId segment) {
  const Geometry geometry = parts_.media.geometry();
  const std::uint64_t half = geometry.segment_bytes / 2;
  const Buffer buffer(std::min<std::uint64_t>(half, kPagesPerRead * kPageBytes));
  // A page read here only says where in the tree to look. The segment's second half, and the
  // mirror, are needed only if damage has hidden one.
  for (const std::shared_ptr<Device>& device : parts_.media.trusted()) {
    for (std::uint64_t done = 0; done < 2 * half && parts_.segments[segment].live_bytes > 0;
         done += buffer.size()) {
      const DeviceOffset start = geometry.start_of(segment);
      std::ignore = co_await read_what_is_left(*device, start + done, buffer.bytes());
      for (std::size_t at = 0; at < buffer.size(); at += kPageBytes) {
        const std::optional<Page> page = decode_page(buffer.bytes().subspan(at, kPageBytes));
        if (!page) continue;
        if (!parts_.budget().allows(Tier::cleaner)) co_return false;
        VARVE_CO_TRY(co_await parts_.index.relocate(start + ((done + at) % half), *page));
      }
      VARVE_CO_TRY(co_await parts_.index.throttle());
    }
  }
  co_return true;
}

Task<Result<bool>> Cleaner::clean_chunks(SegmentId segment) {
  RecordScanner scanner(parts_.media, segment, 0);
  DeviceOffset expected = parts_.media.geometry().start_of(segment);
  while (parts_.segments[segment].live_bytes > 0) {
    std::optional<Record> record = co_await scanner.next(std::nullopt);
    if (!record) break;
    const RecordHeader& header = record->header;
    if (header.address != expected && header.previous_address >= expected) {
      const auto repeated = decode_entries(record->previous_entries, header.previous_address);
      if (repeated)
        record->entries.insert(record->entries.begin(), repeated->begin(), repeated->end());
    }
    expected = header.address + header.record_bytes();
    const Result<bool> moved = co_await move_entries(scanner, record->entries);
    if (!moved.value_or(false)) co_return moved;
  }
  co_return true;
}

Task<Result<bool>> Cleaner::move_entries(const RecordScanner& scanner,
                                         const std::vector<Entry>& entries) {
  std::vector<Write> writes;
  for (const Entry& entry : entries) {
    const auto* write = std::get_if<Write>(&entry);
    if (write != nullptr && write->extent.is_data()) writes.push_back(*write);
  }
  const ChunkSource source = [&](const Chunk& chunk) { return scanner.chunk_bytes(chunk); };
  for (std::span<const Write> rest = writes; !rest.empty();) {
    // One step stays well below the smallest segment, so that it needs little free space.
    std::size_t count = 0;
    for (std::size_t bytes = 0; count < std::min(rest.size(), kChunksPerTransaction) &&
                                bytes < parts_.media.geometry().segment_bytes / 4;) {
      bytes +=
          rest[count++].extent.chunk.stored_bytes + (parts_.media.geometry().segment_bytes / 256);
    }
    const Result<bool> moved = co_await move_writes(source, rest.first(count));
    if (!moved.value_or(false)) co_return moved;
    rest = rest.subspan(count);
  }
  co_return true;
}

std::vector<Extent*> Cleaner::users_of(Transaction& transaction, Windows& windows,
                                       const Write& write) const {
  std::vector<OwnerId> owners{owner_of(write.volume)};
  if (const Volume* volume = parts_.catalog.find(write.volume)) {
    const Step* step = volume->write_step(write.extent.birth);
    if (step != nullptr && step->layer.has_rows) owners.push_back(step->layer.id);
  }
  for (const Garbage& garbage : parts_.catalog.garbage) {
    if (garbage.volume == write.volume && garbage.owner >= kFirstLayerId) {
      owners.push_back(garbage.owner);
    }
  }

  const WindowId id = window_at(write.extent.range.offset);
  std::vector<Extent*> users;
  std::uint64_t unshared_bytes = 0;
  const auto look_in = [&](Extents& row) {
    for (Extent& extent : row) {
      if (!maps_alike(&extent, &write.extent)) continue;
      users.push_back(&extent);
      if (!extent.shared) unshared_bytes += extent.range.length;
    }
  };
  for (const OwnerId owner : owners) {
    Window& window = windows.try_emplace({owner, id}, transaction, owner, id).first->second;
    look_in(window.head());
    if (owner >= kFirstLayerId) continue;
    if (unshared_bytes == write.extent.range.length) break;
    window.open_history_after(write.extent.birth);
    for (auto& [death, versions] : window.rows()) {
      if (death != kForever) look_in(versions.current);
    }
  }
  return users;
}

bool Cleaner::is_overwritten(VolumeId id, const Extent& extent) const {
  const Volume* volume = parts_.catalog.find(id);
  if (volume == nullptr || volume->steps.size() != 1) return false;
  const Step& step = *volume->steps.front();
  const Extent* cover = step.layer.recent.first_from(extent.range.offset);
  return cover != nullptr && intersection(cover->range, extent.range) == extent.range &&
         step.epoch <= volume->shard->staging && !step.layer.has_rows &&
         !volume->is_pinned(extent.birth, step.epoch);
}

Task<std::vector<ColdChunk>> Cleaner::chunks_to_move(const ChunkSource& source,
                                                     std::span<const Write> writes,
                                                     const std::vector<std::vector<Extent>>& used) {
  const SegmentId segment = parts_.media.geometry().segment_at(writes.front().extent.chunk.address);
  const bool packs_harder = is_cold(parts_.segments, segment) && parts_.has_time();
  std::vector<ColdChunk> chunks(writes.size());
  bool has_work = false;
  for (std::size_t i = 0; i < writes.size(); ++i) {
    if (used[i].empty()) continue;
    const Chunk& chunk = writes[i].extent.chunk;
    chunks[i].packed = {chunk, source(chunk)};
    const Volume* volume = packs_harder ? parts_.catalog.find(writes[i].volume) : nullptr;
    if (volume == nullptr || chunks[i].packed.stored.empty()) continue;
    // Only where the volume leaves its compression to the engine, and the chunk could gain.
    const Packing packing = volume->settings.packing();
    if (packing.mode != Compression::automatic || chunk.codec == Codec::zstd) continue;
    chunks[i].settings =
        CodecSettings{.codec = Codec::zstd, .min_saving_percent = packing.min_saving_percent};
    has_work = true;
  }
  const std::function<void()> work = [&chunks] { pack_harder(chunks); };
  if (has_work) co_await parts_.executor.offload(work);
  co_return chunks;
}

void Cleaner::copy_out(const Write& write, const PackedChunk& whole,
                       const std::vector<Extent>& used, std::vector<Move>& moves) {
  const auto& [chunk, stored] = whole;
  VARVE_ASSERT(!used.empty() && stored.size() == chunk.stored_bytes);
  std::vector<PackedChunk> pieces;
  Buffer plain;
  Buffer scratch;
  if (used.front().range != write.extent.range) {
    plain = Buffer(chunk.logical_bytes);
    scratch = Buffer(chunk.logical_bytes);
    if (!unpack_chunk(chunk, stored, 0, plain.bytes())) return;
    std::uint64_t cost = 0;
    for (const Extent& run : used) {
      pieces.push_back(pack_chunk({chunk.codec}, plain.bytes().subspan(run.skip, run.range.length),
                                  scratch.bytes().subspan(run.skip, run.range.length)));
      cost += pieces.back().stored.size() + kChunkOverheadBytes;
    }
    if (cost >= stored.size() + kChunkOverheadBytes) pieces.clear();
  }

  const auto add = [&](Range range, const PackedChunk& packed) {
    Write moved = write;
    moved.extent.range = range;
    moved.extent.chunk = packed.chunk;
    moved.extent.chunk.address = parts_.output.append(moved, packed.stored);
    moves.push_back({write, moved});
  };
  if (pieces.empty()) add(write.extent.range, whole);
  for (std::size_t i = 0; i < pieces.size(); ++i) add(used[i].range, pieces[i]);
}

Task<Result<bool>> Cleaner::move_writes(const ChunkSource& source, std::span<const Write> writes) {
  std::vector<std::vector<Extent>> used(writes.size());
  const auto look_up = [&](Transaction& transaction) {
    Windows windows;
    for (std::size_t i = 0; i < writes.size(); ++i) {
      used[i].clear();
      for (const Extent* user : users_of(transaction, windows, writes[i])) used[i].push_back(*user);
    }
  };
  VARVE_CO_TRY(co_await parts_.index.run(look_up));

  std::uint64_t bytes = 2 * kBlockBytes + kMaxEntriesBytes;
  for (std::size_t i = 0; i < writes.size(); ++i) {
    if (used[i].size() == 1 && is_overwritten(writes[i].volume, used[i].front())) {
      used[i].clear();
      has_left_overwritten_ = true;
    }
    if (!used[i].empty()) bytes += writes[i].extent.charge();
  }
  const std::vector<ColdChunk> chunks = co_await chunks_to_move(source, writes, used);
  while (!parts_.output.has_room() && parts_.media.writable())
    co_await parts_.output.progress().wait();
  VARVE_CO_TRY(parts_.media.writable());
  const std::uint64_t needed =
      bytes > parts_.output.room_in_segment() ? parts_.media.geometry().segment_bytes : 0;
  if (!parts_.budget().allows(Tier::cleaner, needed)) co_return false;

  std::vector<Move> moves;
  for (std::size_t i = 0; i < writes.size(); ++i) {
    if (chunks[i].packed.stored.empty()) continue;
    copy_out(writes[i], chunks[i].packed, union_by_chunk(std::move(used[i])), moves);
  }
  // Only background work changes the index, so it still is as the look-up found it.
  const auto repoint = [&](Transaction& transaction) {
    Windows windows;
    for (const Move& move : moves) {
      const Extent& piece = move.to.extent;
      for (Extent* user : users_of(transaction, windows, move.from)) {
        if (intersection(user->range, piece.range).length == 0) continue;
        user->chunk = piece.chunk;
        user->skip = static_cast<std::uint32_t>(user->range.offset - piece.range.offset);
      }
    }
    for (auto& [id, window] : windows) window.save();
  };
  VARVE_CO_TRY(co_await parts_.index.run(repoint));
  VARVE_CO_TRY(co_await parts_.index.throttle());
  co_return true;
}

}  // namespace varve
