#include "store/engine/cleaner.h"

#include "store/index/overlay.h"
#include "store/index/window.h"

namespace varve {
namespace {

constexpr std::size_t kChunksPerTransaction = 64;
constexpr std::size_t kPagesPerRead = 64;
constexpr std::size_t kVictimsInMemory = 3;
/// What a move can add to a row, in both replicas.
constexpr std::uint64_t kIndexGrowthPerMove = 32;
/// What the records around a few chunks can take.
constexpr std::uint64_t kRecordReserveBytes = (2 * kBlockBytes) + kMaxEntriesBytes;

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

VolumeId volume_of(const Catalog& catalog, OwnerId owner) {
  for (const Garbage& garbage : catalog.garbage) {
    if (garbage.owner == owner) return garbage.volume;
  }
  for (const VolumeId id : catalog.busy) {
    for (const std::shared_ptr<Step>& step : catalog.volumes.at(id).steps) {
      if (step->layer.id == owner) return id;
    }
  }
  return VolumeId{raw(owner)};
}

/// Stands in for the entry that the chunk's record had.
Write entry_for(const Catalog& catalog, const DataVersion& version) {
  const Extent& extent = version.extent;
  // A layer is found by its epoch. Elsewhere, older versions than this one may share the chunk.
  return {volume_of(catalog, version.owner),
          {.range = {extent.range.offset - extent.skip, extent.chunk.logical_bytes},
           .birth = version.owner >= kFirstLayerId ? extent.birth : Epoch{},
           .kind = Extent::Kind::data,
           .chunk = extent.chunk}};
}

}  // namespace

Task<Result<bool>> Cleaner::clean(std::span<const SegmentId> victims) {
  for (const SegmentId id : victims.first(std::min(victims.size(), kVictimsInMemory))) {
    if (parts_.segments[id].kind == Segment::Kind::chunks) {
      victims_.try_emplace(id, parts_.executor, parts_.media, id);
    }
  }
  const SegmentId segment = victims.front();
  VARVE_ASSERT(parts_.segments[segment].state == Segment::State::closed);
  const bool holds_pages = parts_.segments[segment].kind == Segment::Kind::pages;
  Task<Result<bool>> cleaning = holds_pages ? clean_pages(segment) : clean_chunks(segment);
  const std::uint64_t live = parts_.segments[segment].live_bytes;
  Result<bool> finished = co_await cleaning;
  victims_.erase(segment);
  if (!finished && finished.error().code == Errc::corrupt) finished = true;
  if (!finished.value_or(false)) co_return finished;
  ++cleaned_segments_;
  cleaned_bytes_ += live;
  emptied_.push_back(segment);
  co_return true;
}

Task<Result<bool>> Cleaner::move(const ChunkSource& source, std::span<const DataVersion> versions) {
  std::vector<Write> writes;
  for (const DataVersion& version : versions) writes.push_back(entry_for(parts_.catalog, version));
  co_return co_await move_writes(source, writes);
}

Task<Result<bool>> Cleaner::join(const PackedChunk& packed, std::span<const DataVersion> versions) {
  VARVE_CO_TRY(co_await parts_.output.wait_for_room());
  if (!has_space_for(kRecordReserveBytes + packed.stored.size())) co_return false;
  Users users;
  for (const auto& [owner, death, extent] : versions) users.push_back({owner, death, extent});
  const Range range{users.front().extent.range.offset, packed.chunk.logical_bytes};
  append(entry_for(parts_.catalog, versions.front()), range, packed, users);
  co_return true;
}

Task<Result<>> Cleaner::finish() {
  Result<> repointed = co_await repoint_moves();
  for (auto& [id, victim] : victims_) co_await victim.reading.join();
  victims_.clear();
  co_return repointed;
}

Task<Result<>> Cleaner::repoint_moves() {
  std::vector<Move> moves = std::exchange(moves_, {});
  const Result<std::vector<Move>> applied =
      co_await repoint(parts_.index, std::move(moves), Throttling::on);
  VARVE_CO_TRY(applied);
  if (!applied->empty()) parts_.move_log.add(*applied);
  for (const SegmentId segment : std::exchange(emptied_, {})) {
    if (parts_.segments[segment].live_bytes > 0) parts_.segments.mark_stuck(segment);
  }
  co_return Result<>();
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
  Victim& victim = victims_.at(segment);
  co_await victim.reading.join();
  RecordScanner& scanner = victim.scanner;
  DeviceOffset expected = parts_.media.geometry().start_of(segment);
  const ChunkSource source = [&](const Chunk& chunk) { return scanner.chunk_bytes(chunk); };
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
    std::vector<Write> writes;
    for (const Entry& entry : record->entries) {
      const auto* write = std::get_if<Write>(&entry);
      if (write != nullptr && write->extent.is_data()) writes.push_back(*write);
    }
    const Result<bool> moved = co_await move_writes(source, writes);
    if (!moved.value_or(false)) co_return moved;
  }
  co_return true;
}

Task<Result<bool>> Cleaner::move_writes(const ChunkSource& source, std::span<const Write> writes) {
  const std::uint64_t segment_bytes = parts_.media.geometry().segment_bytes;
  while (!writes.empty()) {
    // One step stays well below the smallest segment, so that it needs little free space.
    std::size_t count = 0;
    for (std::size_t bytes = 0;
         count < std::min(writes.size(), kChunksPerTransaction) && bytes < segment_bytes / 4;) {
      bytes += writes[count++].extent.chunk.stored_bytes + (segment_bytes / 256);
    }
    const Result<bool> moved = co_await move_few(source, writes.first(count));
    if (!moved.value_or(false)) co_return moved;
    writes = writes.subspan(count);
  }
  co_return true;
}

Cleaner::Users Cleaner::users_of(Transaction& transaction, const Write& write) const {
  absl::InlinedVector<OwnerId, 2> owners{owner_of(write.volume)};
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
  Users users;
  std::uint64_t unshared_bytes = 0;
  const auto look_in = [&](const Key& key, Bytes row) {
    for (const Extent& extent : transaction.extents_in(key, row)) {
      if (!maps_alike(&extent, &write.extent)) continue;
      users.push_back({owner_in(key), death_in(key), extent});
      if (!extent.shared) unshared_bytes += extent.range.length;
    }
  };
  for (const OwnerId owner : owners) {
    const Key head = version_key(owner, id, kForever);
    look_in(head, transaction.get(head));
    if (owner >= kFirstLayerId) continue;
    if (unshared_bytes == write.extent.range.length) break;
    const KeyRange later{version_key(owner, id, next(write.extent.birth)),
                         version_key(owner, id, kMaxEpoch)};
    for (const Row& row : transaction.rows(later, std::numeric_limits<std::size_t>::max())) {
      look_in(row.key, row.value);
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
                                                     const std::vector<Users>& users) {
  const SegmentId segment = parts_.media.geometry().segment_at(writes.front().extent.chunk.address);
  const bool packs_harder = is_cold(parts_.segments, segment) && parts_.has_time();
  std::vector<ColdChunk> chunks(writes.size());
  bool has_work = false;
  for (std::size_t i = 0; i < writes.size(); ++i) {
    if (users[i].empty()) continue;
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

void Cleaner::append(const Write& write, Range range, const PackedChunk& packed,
                     const Users& users) {
  Write moved = write;
  moved.extent.range = range;
  moved.extent.chunk = packed.chunk;
  moved.extent.chunk.address = parts_.output.append(moved, packed.stored);
  for (Move user : users) {
    if (intersection(user.extent.range, range).length == 0) continue;
    user.extent.chunk = moved.extent.chunk;
    user.extent.skip = static_cast<std::uint32_t>(user.extent.range.offset - range.offset);
    moves_.push_back(user);
  }
}

void Cleaner::copy_out(const Write& write, const PackedChunk& whole, const Users& users) {
  const auto& [chunk, stored] = whole;
  VARVE_ASSERT(!users.empty() && stored.size() == chunk.stored_bytes);
  const auto add_whole = [&] { append(write, write.extent.range, whole, users); };
  if (users.front().extent.range == write.extent.range) return add_whole();

  std::vector<Extent> used;
  for (const Move& user : users) used.push_back(user.extent);
  used = union_by_chunk(std::move(used));
  if (used.front().range == write.extent.range) return add_whole();
  const Buffer plain(chunk.logical_bytes);
  const Buffer scratch(chunk.logical_bytes);
  if (!unpack_chunk(chunk, stored, 0, plain.bytes())) return;
  std::vector<PackedChunk> pieces;
  std::uint64_t cost = 0;
  for (const Extent& run : used) {
    pieces.push_back(pack_chunk({chunk.codec}, plain.bytes().subspan(run.skip, run.range.length),
                                scratch.bytes().subspan(run.skip, run.range.length)));
    cost += pieces.back().stored.size() + kChunkOverheadBytes;
  }
  if (cost >= stored.size() + kChunkOverheadBytes) return add_whole();
  for (std::size_t i = 0; i < pieces.size(); ++i) append(write, used[i].range, pieces[i], users);
}

bool Cleaner::has_space_for(std::uint64_t bytes) const {
  const SpaceBudget budget = parts_.budget();
  const std::uint64_t repointing =
      std::min<std::uint64_t>(moves_.size() * 4 * kPageBytes, budget.index_rewrite_bytes()) +
      (moves_.size() * kIndexGrowthPerMove);
  const bool needs_segment = bytes > parts_.output.room_in_segment();
  return budget.allows(Tier::cleaner,
                       repointing + (needs_segment ? parts_.media.geometry().segment_bytes : 0));
}

Task<Result<bool>> Cleaner::move_few(const ChunkSource& source, std::span<const Write> writes) {
  const std::uint64_t segment_bytes = parts_.media.geometry().segment_bytes;
  if (moves_.size() >= parts_.max_moves || !has_space_for(segment_bytes)) {
    VARVE_CO_TRY(co_await repoint_moves());
  }
  std::vector<Users> users(writes.size());
  const auto look_up = [&](Transaction& transaction) {
    for (std::size_t i = 0; i < writes.size(); ++i) users[i] = users_of(transaction, writes[i]);
  };
  VARVE_CO_TRY(co_await parts_.index.run(look_up));

  std::uint64_t bytes = kRecordReserveBytes;
  std::vector<Move> discards;
  for (std::size_t i = 0; i < writes.size(); ++i) {
    const auto is_hidden = [&](const Move& user) {
      return is_overwritten(writes[i].volume, user.extent);
    };
    if (!std::ranges::all_of(users[i], is_hidden)) {
      bytes += writes[i].extent.charge();
      continue;
    }
    for (const auto& [owner, death, extent] : std::exchange(users[i], {})) {
      discards.push_back({owner, death, {.range = extent.range, .birth = extent.birth}});
    }
  }
  const std::vector<ColdChunk> chunks = co_await chunks_to_move(source, writes, users);
  VARVE_CO_TRY(co_await parts_.output.wait_for_room());
  if (!has_space_for(bytes)) co_return false;

  moves_.insert(moves_.end(), discards.begin(), discards.end());
  for (std::size_t i = 0; i < writes.size(); ++i) {
    if (!chunks[i].packed.stored.empty()) copy_out(writes[i], chunks[i].packed, users[i]);
  }
  VARVE_CO_TRY(co_await parts_.index.throttle());
  co_return true;
}

}  // namespace varve
