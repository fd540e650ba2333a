#include "tests/sim/run/bundles.h"

#include <algorithm>

#include "store/chunk/bundle.h"

namespace varve::sim {

Blob encode_bundle(const std::vector<Part>& parts, bool is_forged, Random& random) {
  BundleEncoder bundle;
  for (const Part& part : parts) {
    if (is_forged && &part == &parts.back()) {
      const Blob data(1, std::byte{1});
      Blob scratch(1);
      PackedChunk packed = pack_chunk({}, data, scratch);
      packed.chunk.checksum = Checksum{random.next()};
      bundle.add({{part.range.offset, 1}, packed});
    } else if (part.source.is_data()) {
      const CodecSettings settings{random.one_of({Codec::none, Codec::lz4, Codec::zstd})};
      bundle.add_data(settings, part.range.offset, part.source.bytes(part.range));
    } else {
      bundle.add({.range = part.range});
    }
  }
  return bundle.take();
}

Task<Result<>> read_as_bundle(Disk& disk, std::uint64_t offset, MutableBytes into) {
  std::vector<Range> ranges;
  for_each_part({offset, into.size()}, 40'000, [&](Range part) { ranges.push_back(part); });
  const Buffer bundle = soiled_buffer(max_bundle_bytes(ranges));
  const Result<BundleRead> read = co_await disk.read_bundle(ranges, bundle.bytes());
  VARVE_CO_TRY(read);

  BundleDecoder decoder(bundle.bytes().first(read->bundle_bytes));
  std::uint64_t done = 0;
  while (const std::optional<BundlePiece> piece = decoder.next()) {
    if (piece->range.offset != offset + done || piece->range.length > into.size() - done) {
      co_return fail(Errc::invalid, "the bundle has a piece out of place at {}", offset + done);
    }
    const MutableBytes place = into.subspan(done, piece->range.length);
    if (piece->is_hole()) {
      std::ranges::fill(place, std::byte{0});
    } else {
      VARVE_CO_TRY(unpack_piece(*piece, place));
    }
    done += place.size();
  }
  if (decoder.ok() && done == into.size()) co_return Result<>();
  co_return fail(Errc::invalid, "the bundle ends at {}", offset + done);
}

}  // namespace varve::sim
