// The input is an untrusted bundle. The store must refuse it and write nothing, or else show
// exactly what it says, as plain data and as chunks.
#include "store/chunk/bundle.h"

#include "nbd/protocol/wire/chunks.h"
#include "tests/fuzz/rig/sample_store.h"

namespace varve::fuzz::bundle_target {
namespace {

/// Otherwise hardly any changed chunk would get as far as its decoder.
Blob with_true_checksums(Bytes input) {
  Blob bundle(input.begin(), input.end());
  for (BundleDecoder pieces(input); const std::optional<BundlePiece> piece = pieces.next();) {
    if (piece->is_hole()) continue;
    const Checksum checksum = checksum_of(piece->packed.stored);
    std::memcpy(bundle.data() + (piece->packed.stored.data() - input.data()) - sizeof checksum,
                &checksum, sizeof checksum);
  }
  return bundle;
}

void expect_shown(SampleStore& sample, Disk& disk, Bytes bundle) {
  for (BundleDecoder pieces(bundle); const std::optional<BundlePiece> piece = pieces.next();) {
    const Range range{piece->range.offset, std::min(piece->range.length, kWindowBytes)};
    Blob expected(range.length);
    Blob actual(range.length, std::byte{'?'});
    VARVE_ASSERT(piece->is_hole() || unpack_piece(*piece, expected));
    VARVE_ASSERT(sample.executor.run(disk.read(range.offset, actual)) && actual == expected);
  }
}

std::vector<Input> seeds() {
  std::string text;
  for (int line = 0; line < 300; ++line) text += fmt::format("line {}\n", line % 37);
  std::vector<Input> inputs;
  for (const Codec codec : {Codec::none, Codec::lz4, Codec::lz4hc, Codec::zstd}) {
    BundleEncoder bundle;
    bundle.add({.range = {10, 5000}});
    bundle.add_data({codec}, kWindowBytes - 1000, wire::bytes_of(text));
    inputs.push_back(bundle.take());
  }
  return inputs;
}

void run_input(Bytes input) {
  std::ignore = wire::parse_query(input);
  std::ignore = wire::parse_answer_header(input);
  const Blob bundle = with_true_checksums(input);
  if (!summarize_bundle(bundle)) return;

  SampleStore sample(input);
  const std::unique_ptr<Disk> disk = sample.store->attach({.name = "disk"}).value();
  const std::array<Range, 1> start{{{0, 2 * kWindowBytes}}};
  const auto read_start = [&] {
    Blob chunks(max_bundle_bytes(start));
    chunks.resize(sample.executor.run(disk->read_bundle(start, chunks)).value().bundle_bytes);
    return chunks;
  };
  const Blob before = read_start();
  if (sample.executor.run(disk->write_bundle(bundle))) {
    expect_shown(sample, *disk, bundle);
    expect_shown(sample, *disk, read_start());
  } else {
    VARVE_ASSERT(read_start() == before);
  }
}

const Target kTarget("bundle", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::bundle_target
