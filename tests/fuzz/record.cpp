// The input is the entries of a log record, which gets a fitting header and chunks and is then
// replayed by the sample store. The same bytes are also tried as a whole record.
#include "store/format/record.h"

#include "store/chunk/codec.h"
#include "store/index/keys.h"
#include "tests/fuzz/rig/forged_store.h"

namespace varve::fuzz::record_target {
namespace {

void decode_as_record(Bytes input) {
  const auto declared = Decoder(input).fixed<RecordHeader>();
  Blob bytes(input.begin(), input.end());
  bytes.resize(64 * kKiB);
  const std::optional<RecordHeader> header =
      decode_header(bytes, declared.store, declared.address, bytes.size());
  if (header) std::ignore = decode_record(*header, bytes);
}

/// Every chunk is made of the same byte, whatever its codec says. False if they do not fit.
bool build_record(RecordHeader& header, std::vector<Entry> entries, MutableBytes record) {
  std::ranges::fill(record, std::byte{1});
  Blob encoded;
  Encoder out(encoded);
  for (Entry& entry : entries) {
    if (auto* write = std::get_if<Write>(&entry)) {
      Chunk& chunk = write->extent.chunk;
      chunk.checksum = checksum_of(record.first(chunk.stored_bytes));
      header.chunk_bytes += chunk.stored_bytes;
    }
    std::visit([&](const auto& either) { encode_entry(out, either); }, entry);
  }
  if (sizeof header + header.chunk_bytes + encoded.size() > record.size()) return false;
  seal_record(header, encoded, {}, record);
  return true;
}

/// Moves that fit the sample's rows, to the chunks that those have and to none.
Input seed_of_moves() {
  Input input;
  Encoder out(input);
  for (const Blob& block : sample_pages()) {
    const Page page = decode_page(block).value();
    for (std::size_t i = 0; page.is_leaf() && i < page.keys.size() && input.size() < 200; ++i) {
      const Key& key = page.keys[i];
      if (table_in(key) != IndexTable::head && table_in(key) != IndexTable::history) continue;
      const Extents row = decode_row(WindowId{key.major}, page.value(i)).value_or(Extents());
      if (row.empty()) continue;
      const Extent discarded{.range = row.back().range, .birth = row.back().birth};
      encode_entry(out, Move{owner_in(key), death_in(key), row.front()});
      encode_entry(out, Move{owner_in(key), death_in(key), discarded});
    }
  }
  VARVE_ASSERT(!input.empty());
  return input;
}

std::vector<Input> seeds() {
  std::vector<Input> inputs{seed_of_moves()};
  for (const Command::Kind kind : kCommandKinds) {
    Encoder out(inputs.emplace_back());
    const Extent data{.range = {100, 50},
                      .birth = Epoch{4},
                      .kind = Extent::Kind::data,
                      .chunk = {.logical_bytes = 50, .stored_bytes = 50}};
    encode_entry(out, Write{VolumeId{1}, data});
    encode_entry(out, Write{VolumeId{1}, {.range = {5000, kMiB}, .birth = Epoch{3}}});
    const bool creates = kind == Command::Kind::create;
    const bool needs_snapshot = kind == Command::Kind::rollback || kind == Command::Kind::drop ||
                                kind == Command::Kind::note;
    encode_entry(
        out,
        Command{.kind = kind,
                .shard = ShardId{1},
                .volume = VolumeId{creates ? 3U : 1U},
                .epoch = Epoch{needs_snapshot ? 1U : 3U},
                .size_bytes = 9 * kMiB,
                .name = "new",
                .shard_name = "disk",
                .round = {.id = RoundId{7},
                          .epoch = Epoch{4},
                          .members = {{MemberId{1}, "a"}},
                          .is_prepared = true},
                .volume_settings = Settings(kCompress, {Compression::zstd, 3}).set(kMinSaving, 9),
                .shard_settings = Settings(kCommitEvery, std::chrono::hours(1)).set(kKeep, {2}),
                .import_mark = Command::ImportMark::incomplete,
                .unknown = {{60, "\x78\x05"}}});
    // In format 1: the entry's type, the kind, the shard and the volume, and then only zeroes.
    Input& old =
        inputs.emplace_back(Input{std::byte{2}, std::byte{raw(kind)}, std::byte{1}, std::byte{1}});
    old.resize(Command{.kind = kind}.is_group_command() ? 33 : 24);
  }
  return inputs;
}

void run_input(Bytes input) {
  decode_as_record(input);
  std::optional<std::vector<Entry>> entries = decode_entries(input, DeviceOffset{});
  if (!entries) return;
  for (const Entry& entry : *entries) {
    const auto* command = std::get_if<Command>(&entry);
    if (command == nullptr || !command->volume_settings.check() || !command->shard_settings.check())
      continue;
    Blob encoded;
    Encoder out(encoded);
    encode_entry(out, *command);
    VARVE_ASSERT(decode_entries(encoded, DeviceOffset{}) == std::vector{entry});
  }

  Superblock superblock = sample_superblock();
  Checkpoint& checkpoint = superblock.checkpoint;
  checkpoint.is_final = false;
  const Geometry& geometry = superblock.geometry;
  const Buffer record(
      std::min(geometry.max_record_bytes(), geometry.segment_bytes - checkpoint.log.offset));
  RecordHeader header{.store = superblock.store,
                      .address = geometry.start_of(checkpoint.log.segment) + checkpoint.log.offset,
                      .incarnation = checkpoint.incarnation,
                      .sequence = next(checkpoint.log.last),
                      .next_segment = checkpoint.log.next_segment};
  VARVE_ASSERT(record.size() >= kWindowBytes);
  if (!build_record(header, std::move(*entries), record.bytes())) return;

  sim::SimDisk disk = sample_disk().fork();
  disk.poke(raw(header.address), record.bytes().first(header.record_bytes()));
  forge_superblock(disk, superblock);
  exercise(disk);
}

const Target kTarget("record", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::record_target
