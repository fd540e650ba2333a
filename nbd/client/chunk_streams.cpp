#include "nbd/client/chunk_streams.h"

#include "nbd/client/ordered_work.h"

namespace varve {
namespace {

/// The bundle answers one query for one range.
Result<PlainBlock> unpack_bundle(Bytes bundle) {
  const Result<BundleSummary> summary = summarize_bundle(bundle);
  if (!summary) return failure_of(summary);
  PlainBlock unpacked{.range = summary->hull};
  if (summary->data_bytes == 0) return unpacked;
  if (summary->hull.length > kMaxQueryBytes) {
    return fail(Errc::corrupt, "the server sent more chunks than were asked for");
  }
  unpacked.data = Buffer(summary->hull.length);
  VARVE_TRY(unpack_range(bundle, summary->hull.offset, unpacked.data.bytes()));
  return unpacked;
}

Result<> give_runs(const PlainBlock& block, std::uint64_t grain, const RunSink& sink) {
  if (block.data.size() == 0) return sink(block.range, {});
  const Bytes data = block.data.bytes();
  const auto is_hole = [&](std::size_t at) {
    return is_all_zero(data.subspan(at, std::min(grain, data.size() - at)));
  };
  for (std::size_t start = 0, end = 0; start < data.size(); start = end) {
    const bool starts_with_hole = is_hole(start);
    for (end = start + grain; end < data.size() && is_hole(end) == starts_with_hole;) end += grain;
    const Bytes run = data.subspan(start, std::min(end, data.size()) - start);
    VARVE_TRY(sink({block.range.offset + start, run.size()}, starts_with_hole ? Bytes() : run));
  }
  return {};
}

}  // namespace

Result<> upload(ChunkWriter& writer, const BlockSource& source) {
  while (true) {
    Result<std::optional<PlainBlock>> next = source();
    if (!next) return failure_of(next);
    if (!next->has_value()) return writer.drain();
    const auto block = std::make_shared<PlainBlock>(std::move(next->value()));
    VARVE_TRY(writer.write({{block->range, {block, block->data.data()}}}));
  }
}

Result<> unpack_range(Bytes bundle, std::uint64_t offset, MutableBytes into) {
  Blob whole;
  BundleDecoder decoder(bundle);
  while (const std::optional<BundlePiece> piece = decoder.next()) {
    const Range part = intersection(piece->range, {offset, into.size()});
    if (part.length == 0) continue;
    const MutableBytes place = into.subspan(part.offset - offset, part.length);
    if (piece->is_hole()) {
      std::memset(place.data(), 0, place.size());
      continue;
    }
    const bool is_cut = part != piece->range;
    if (is_cut) whole.resize(piece->range.length);
    if (const Result<> sound = unpack_piece(*piece, is_cut ? MutableBytes(whole) : place); !sound) {
      return fail(Errc::corrupt, "{}; the chunk was damaged in transit", sound.error().message);
    }
    if (!is_cut) continue;
    copy_bytes(Bytes(whole).subspan(part.offset - piece->range.offset, part.length), place.data());
  }
  return {};
}

Result<> download(ChunkClient& client, std::uint64_t grain, const RunSink& sink) {
  OrderedWork<Result<PlainBlock>> unpacking;
  const auto give_next = [&] {
    return unpacking.take().and_then(
        [&](const PlainBlock& block) { return give_runs(block, grain, sink); });
  };
  const Range whole{0, client.volume().size_bytes};
  const auto take = [&](Blob bundle) -> Result<> {
    unpacking.add([taken = std::move(bundle)] { return unpack_bundle(taken); });
    while (unpacking.is_due()) VARVE_TRY(give_next());
    return {};
  };
  VARVE_TRY(client.fetch({&whole, 1}, take));
  while (!unpacking.is_empty()) VARVE_TRY(give_next());
  return {};
}

}  // namespace varve
