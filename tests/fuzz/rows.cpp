// Gives the input to the parser of each kind of index row, and to the codecs as a stored chunk.
// What decodes must survive a round trip.
#include "store/chunk/codec.h"
#include "store/epoch/catalog.h"
#include "store/epoch/journal.h"
#include "store/epoch/recycle.h"
#include "store/epoch/rules.h"
#include "store/index/transaction.h"
#include "tests/fuzz/rig/forged_store.h"

namespace varve::fuzz::rows_target {
namespace {

constexpr std::uint32_t kLogicalBytes = 4096;

void try_as_catalog(Bytes input) {
  Catalog catalog;
  if (!decode_catalog(input, catalog)) return;
  recycle(catalog);
  const Blob encoded = encode_catalog(catalog);
  Catalog again;
  VARVE_ASSERT(decode_catalog(encoded, again) && encode_catalog(again) == encoded);
}

void try_as_chunk(Bytes input) {
  if (input.empty() || input.size() > kLogicalBytes) return;
  Blob plain(kLogicalBytes);
  for (const Codec codec : {Codec::lz4, Codec::zstd}) {
    const Chunk chunk{.logical_bytes = kLogicalBytes,
                      .stored_bytes = static_cast<std::uint32_t>(input.size()),
                      .codec = codec};
    std::ignore = unpack_chunk(chunk, input, 0, plain);
    std::ignore = unpack_chunk(chunk, input, 100, MutableBytes(plain).first(512));
  }
}

Blob catalog_with_import_mark() {
  Catalog catalog;
  apply_command(catalog, {.shard = ShardId{1},
                          .volume = VolumeId{1},
                          .size_bytes = 1,
                          .name = "disk",
                          .shard_name = "disk",
                          .import_mark = Command::ImportMark::incomplete});
  return encode_catalog(catalog);
}

/// A shard with a snapshot, a note and a group, and its volume with a step and a sweep.
Blob catalog_of_format_1() {
  Blob row;
  Encoder out(row);
  const auto numbers = [&](std::initializer_list<std::uint64_t> list) {
    for (const std::uint64_t number : list) out.varint(number);
  };
  out.fixed(std::uint64_t{2});
  out.fixed(raw(kFirstLayerId) + 1);
  numbers({1, 1, 1, 'd', 1, 2, 1, 100, 1, 0, 0, 0, 0, 0, 1, 1, 0, 1, 'l', 9});
  out.fixed(std::uint64_t{7});
  numbers({0, 0, 1, 1, 'k', 1, 1, 't', 0, 1, 1, 5, 1, 'm', 7, 1, 0, 0, 0});
  numbers({1, 1, 1, 1, 'd', 1, 0, 4, 3, 6, 0, 0, 1, 1, kMiB, 0});
  numbers({1, 0, 2, raw(kFirstLayerId), 1, 1, 0, 2, 0});
  Catalog catalog;
  VARVE_ASSERT(decode_catalog(row, catalog));
  return row;
}

std::vector<Input> seeds() {
  std::vector<Input> inputs;
  for (const Blob& block : sample_pages()) {
    const Page page = decode_page(block).value();
    for (std::size_t i = 0; page.is_leaf() && i < page.keys.size(); ++i) {
      inputs.emplace_back(page.value(i).begin(), page.value(i).end());
    }
  }
  inputs.push_back(catalog_with_import_mark());
  inputs.push_back(catalog_of_format_1());
  const Blob plain(kLogicalBytes, std::byte{7});
  Blob scratch(kLogicalBytes);
  for (const Codec codec : {Codec::lz4, Codec::zstd}) {
    const Bytes stored = pack_chunk({codec}, plain, scratch).stored;
    inputs.emplace_back(stored.begin(), stored.end());
  }
  return inputs;
}

void run_input(Bytes input) {
  if (const std::optional<Extents> extents = decode_row(WindowId{3}, input)) {
    const Blob encoded = encode_row(WindowId{3}, *extents);
    VARVE_ASSERT(decode_row(WindowId{3}, encoded) == extents);
  }
  std::ignore = decode_tally(input);
  sim::SimExecutor executor(0);
  Segments segments(executor, {100 * kMinSegmentBytes, kMinSegmentBytes});
  std::ignore = segments.load_group(input.size() % 3, input);
  try_as_catalog(input);
  std::ignore = decode_journal_entry(input);
  try_as_chunk(input);
}

const Target kTarget("rows", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::rows_target
