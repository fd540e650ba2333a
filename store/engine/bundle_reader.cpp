#include "store/engine/bundle_reader.h"

#include "store/engine/engine.h"

namespace varve {
namespace {

/// The part of a range that lies in one window.
struct Cell {
  Range range;
  Extents extents;
  /// Its share of the caller's buffer, to which its bytes are fetched. The finished bundle grows
  /// from the start of that buffer, and no cell's pieces are longer than its share.
  MutableBytes slot;

  /// The stored bytes of a whole chunk, and the plain bytes of any other extent.
  [[nodiscard]] MutableBytes fetched(const Extent& extent) const {
    return slot.subspan(extent.range.offset - range.offset,
                        is_whole(extent) ? extent.chunk.stored_bytes : extent.range.length);
  }
  [[nodiscard]] static bool is_whole(const Extent& extent) {
    return extent.range.length == extent.chunk.logical_bytes;
  }
  [[nodiscard]] bool is_crumbled() const {
    std::size_t pieces = 1;
    std::uint64_t end = range.offset;
    for (const Extent& extent : extents) {
      pieces += std::exchange(end, extent.range.end()) == extent.range.offset ? 1U : 2U;
    }
    return pieces > max_pieces_for(range);
  }
  [[nodiscard]] bool needs_packing() const {
    return is_crumbled() || !std::ranges::all_of(extents, is_whole);
  }
};

Result<std::vector<Cell>> lay_out_cells(std::span<const Range> ranges, std::uint64_t size_bytes,
                                        MutableBytes into) {
  std::uint64_t end = 0;
  std::uint64_t total = 0;
  for (const Range range : ranges) {
    if (range.offset < end || range.offset >= size_bytes || range.length == 0 ||
        range.length > size_bytes - range.offset) {
      return fail(Errc::invalid, "the ranges must ascend, and lie inside the export");
    }
    end = range.end();
    total += range.length;
  }
  if (ranges.size() > kMaxQueryRanges || total > kMaxQueryBytes) {
    return fail(Errc::invalid, "ask for at most {} ranges and {} bytes at once", kMaxQueryRanges,
                kMaxQueryBytes);
  }
  if (const std::size_t most = max_bundle_bytes(ranges); most > into.size()) {
    return fail(Errc::invalid, "the chunks of these ranges may need {} bytes", most);
  }
  std::vector<Cell> cells;
  for (const Range range : ranges) {
    for_each_part(range, kWindowBytes, [&](Range part) {
      cells.push_back({.range = part, .slot = into.first(max_bundle_bytes({&part, 1}))});
      into = into.subspan(cells.back().slot.size());
    });
  }
  return cells;
}

/// What a ChunkReader must read to fill the slots.
Extents fetches_for(const std::vector<Cell>& cells, Bytes buffer) {
  Extents fetches;
  for (const Cell& cell : cells) {
    for (const Extent& extent : cell.extents) {
      const Bytes place = cell.fetched(extent);
      Extent& fetch = fetches.emplace_back(extent);
      fetch.range = {static_cast<std::uint64_t>(place.data() - buffer.data()), place.size()};
      if (Cell::is_whole(extent)) fetch = ChunkReader::as_stored(extent.chunk, fetch.range.offset);
    }
  }
  return fetches;
}

class CellPacker {
 public:
  CellPacker(const Cell& cell, const Packing& packing) : cell_(cell), packing_(packing) {}

  /// False if a chunk does not decode.
  bool add_to(BundleEncoder& bundle) {
    std::span<const Extent> rest = cell_.extents;
    if (cell_.is_crumbled() && !add_run(rest, /*must_join=*/true)) return false;
    while (!cell_.is_crumbled() && !rest.empty()) {
      const std::span<const Extent> run = rest.first(run_length(rest));
      if (!add_run(run, /*must_join=*/false)) return false;
      rest = rest.subspan(run.size());
    }
    std::uint64_t end = cell_.range.offset;
    for (const BundlePiece& piece : pieces_) {
      bundle.add({.range = between(std::exchange(end, piece.range.end()), piece.range.offset)});
      bundle.add(piece);
    }
    bundle.add({.range = between(end, cell_.range.end())});
    return true;
  }

 private:
  /// One whole chunk, or else all up to the last part of the first extent's chunk before a hole.
  static std::size_t run_length(std::span<const Extent> extents) {
    std::size_t length = 1;
    if (Cell::is_whole(extents.front())) return length;
    for (std::size_t i = 1; i < extents.size(); ++i) {
      if (extents[i].range.offset != extents[i - 1].range.end()) break;
      if (extents[i].chunk == extents.front().chunk) length = i + 1;
    }
    return length;
  }

  [[nodiscard]] MutableBytes place_in(Blob& window, Range range) const {
    return MutableBytes(window).subspan(range.offset - cell_.range.offset, range.length);
  }

  [[nodiscard]] CodecSettings settings_like(const Chunk& chunk) const {
    const CodecSettings usual = codec_settings_for(packing_);
    if (chunk.codec == usual.codec || chunk.codec == Codec::none) return usual;
    return {.codec = chunk.codec, .min_saving_percent = usual.min_saving_percent};
  }

  bool add_run(std::span<const Extent> run, bool must_join) {
    thread_local Blob plain(kWindowBytes);
    thread_local Blob packed_apart(kWindowBytes);
    thread_local Blob packed_joined(kWindowBytes);
    const std::size_t first = pieces_.size();
    std::size_t apart_bytes = 0;
    for (const Extent& extent : must_join ? run.first(0) : run) {
      PackedChunk packed{extent.chunk, cell_.fetched(extent)};
      if (!Cell::is_whole(extent)) {
        packed = pack_chunk(settings_like(extent.chunk), packed.stored,
                            place_in(packed_apart, extent.range));
      }
      pieces_.push_back({extent.range, packed});
      apart_bytes += packed.stored.size() + (pieces_.size() > first + 1 ? sizeof(Checksum) : 0);
    }
    if (run.size() == 1 && !must_join) return true;

    const Range range = between(run.front().range.offset, run.back().range.end());
    std::ranges::fill(place_in(plain, range), std::byte{});
    for (const Extent& extent : run) {
      const MutableBytes into = place_in(plain, extent.range);
      if (!Cell::is_whole(extent)) {
        std::ranges::copy(cell_.fetched(extent), into.begin());
      } else if (!unpack_chunk(extent.chunk, cell_.fetched(extent), 0, into)) {
        return false;
      }
    }
    const PackedChunk joined = pack_chunk(settings_like(run.front().chunk), place_in(plain, range),
                                          place_in(packed_joined, range));
    if (must_join || joined.stored.size() < apart_bytes) {
      pieces_.resize(first);
      pieces_.push_back({range, joined});
    }
    return true;
  }

  const Cell& cell_;
  const Packing& packing_;
  std::vector<BundlePiece> pieces_;
};

/// Turns the filled slots into a bundle at the start of `into`, and returns its length.
Result<std::size_t> assemble_bundle(const std::vector<Cell>& cells, const Packing& packing,
                                    MutableBytes into) {
  BundleEncoder bundle;
  std::size_t size = 0;
  for (const Cell& cell : cells) {
    if (!CellPacker(cell, packing).add_to(bundle)) {
      return fail(Errc::corrupt, "a chunk near byte {} does not decode", cell.range.offset);
    }
    const Blob pieces = &cell == &cells.back() ? bundle.take() : bundle.take_finished();
    VARVE_ASSERT(into.data() + size + pieces.size() <= cell.slot.data() + cell.slot.size());
    std::ranges::copy(pieces, into.subspan(size).begin());
    size += pieces.size();
  }
  return size;
}

}  // namespace

Task<Result<BundleRead>> read_stored(Engine& engine, const Attachment& attachment,
                                     std::span<const Range> ranges, MutableBytes into) {
  Result<std::vector<Cell>> cells = lay_out_cells(ranges, attachment.size_bytes, into);
  if (!cells) co_return failure_of(cells);
  BundleRead outcome;
  Result<View> view;
  const auto resolve = [&](Transaction& transaction) {
    view = engine.attachments.view(attachment);
    if (!view) return;
    outcome.packing = view->volume->settings.packing();
    Resolver resolver(transaction, engine.catalog);
    for (Cell& cell : *cells) {
      cell.extents.clear();
      resolver.resolve(*view, cell.range, cell.extents);
    }
    outcome.hole_ahead = {};
    if (cells->empty() || !cells->back().extents.empty()) return;
    const WindowRange ahead{window_from(ranges.back().end()), window_from(attachment.size_bytes)};
    if (ahead.first == ahead.end) return;
    const std::uint64_t next_data = range_of(resolver.next_mapped(*view, ahead)).offset;
    outcome.hole_ahead =
        between(range_of(ahead.first).offset, std::min(next_data, attachment.size_bytes));
  };
  VARVE_CO_TRY(co_await engine.index.run(resolve));
  VARVE_CO_TRY(view);
  VARVE_CO_TRY(
      co_await engine.reader.read(fetches_for(*cells, into), 0, into, ChunkReader::Caching::off));

  Result<std::size_t> size;
  const std::function<void()> assemble = [&] {
    size = assemble_bundle(*cells, outcome.packing, into);
  };
  if (std::ranges::any_of(*cells, &Cell::needs_packing)) {
    co_await engine.executor.offload(assemble);
  } else {
    assemble();
  }
  VARVE_CO_TRY(size);
  outcome.bundle_bytes = *size;
  co_return outcome;
}

}  // namespace varve
