#include "nbd/client/chunk_streams.h"

#include "nbd/client/ordered_work.h"

namespace varve {
namespace {

Blob pack_block(const CodecSettings& settings, const PlainBlock& block) {
  BundleEncoder bundle;
  if (block.data.size() == 0) {
    bundle.add({.range = block.range});
  } else {
    bundle.add_data(settings, block.range.offset, block.data.bytes().first(block.range.length));
  }
  return bundle.take();
}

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
  BundleDecoder decoder(bundle);
  while (const std::optional<BundlePiece> piece = decoder.next()) {
    const MutableBytes into = unpacked.data.bytes().subspan(
        piece->range.offset - summary->hull.offset, piece->range.length);
    if (piece->is_hole()) {
      std::ranges::fill(into, std::byte{});
    } else if (const Result<> sound = unpack_piece(*piece, into); !sound) {
      return fail(Errc::corrupt, "{}; the chunk was damaged in transit", sound.error().message);
    }
  }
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

Result<> upload(ChunkClient& client, const CodecSettings& settings, const BlockSource& source) {
  OrderedWork<Blob> packing;
  while (true) {
    Result<std::optional<PlainBlock>> next = source();
    if (!next) return failure_of(next);
    std::optional<PlainBlock>& block = *next;
    if (!block) break;
    packing.add([&settings, taken = std::move(*block)] { return pack_block(settings, taken); });
    while (packing.is_due()) VARVE_TRY(client.put(packing.take()));
  }
  while (!packing.is_empty()) VARVE_TRY(client.put(packing.take()));
  return client.drain();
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
