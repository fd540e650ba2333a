#include "nbd/client/cache/remote_volume.h"

#include "nbd/client/ordered_work.h"
#include "nbd/protocol/wire/chunks.h"

namespace varve {
namespace {

/// What goes into one request. Both are well within the limits of store/chunk/bundle.h.
constexpr std::uint64_t kBundleDataBytes = kMiB;
constexpr std::size_t kBundlePieces = 4096;
constexpr std::size_t kReadsInFlight = 32;

using PieceList = std::vector<CachedPiece>;

std::vector<PieceList> split_for_requests(const PieceMap& pieces) {
  std::vector<PieceList> lists(1);
  std::uint64_t bytes = 0;
  const auto add = [&](CachedPiece piece) {
    const std::uint64_t length = piece.data ? piece.range.length : 0;
    if (bytes + length > kBundleDataBytes || lists.back().size() == kBundlePieces) {
      lists.emplace_back();
      bytes = 0;
    }
    bytes += length;
    lists.back().push_back(std::move(piece));
  };
  for (const auto& [offset, piece] : pieces.pieces()) {
    const std::uint64_t step = piece.data ? kBundleDataBytes : std::uint64_t{1} << 63U;
    for_each_part(piece.range, step, [&, &whole = piece](Range part) { add(whole.slice(part)); });
  }
  return lists;
}

/// Neighbouring writes are joined, so that they make whole chunks.
Blob pack_piece_list(const CodecSettings& settings, const PieceList& list) {
  BundleEncoder bundle;
  Blob run;
  for (auto piece = list.begin(); piece != list.end(); ++piece) {
    if (!piece->data) {
      bundle.add({.range = piece->range});
      continue;
    }
    const auto following = std::next(piece);
    const bool goes_on =
        following != list.end() && following->data && following->range.offset == piece->range.end();
    Bytes data(piece->data.get(), piece->range.length);
    if (goes_on || !run.empty()) {
      Encoder(run).bytes(data);
      data = run;
    }
    if (goes_on) continue;
    bundle.add_data(settings, piece->range.end() - data.size(), data);
    run.clear();
  }
  return bundle.take();
}

Result<> put_piece_lists(ChunkClient& client, const std::vector<PieceList>& lists) {
  const CodecSettings settings = codec_settings_for(client.volume().packing);
  if (lists.size() == 1) return client.put(pack_piece_list(settings, lists.front()));
  OrderedWork<Blob> packing;
  for (const PieceList& list : lists) {
    packing.add([&settings, &list] { return pack_piece_list(settings, list); });
    while (packing.is_due()) VARVE_TRY(client.put(packing.take()));
  }
  while (!packing.is_empty()) VARVE_TRY(client.put(packing.take()));
  return {};
}

}  // namespace

Result<> RemoteVolume::connect_reader() {
  if (reader_) return {};
  Result<Link> link =
      Link::connect(uri_, name_.empty() ? std::nullopt : std::optional(name_), timeout_);
  if (!link) return failure_of(link);
  reader_.emplace(std::move(*link));
  return {};
}

Result<> RemoteVolume::open() {
  VARVE_TRY(connect_reader());
  name_ = reader_.value().export_name();
  size_ = reader_.value().size();
  return check_name(name_);
}

Result<> RemoteVolume::read_connected(std::span<const Range> ranges, std::uint64_t offset,
                                      MutableBytes into) {
  VARVE_TRY(connect_reader());
  Link& link = reader_.value();
  std::vector<Range> parts;
  for (const Range range : ranges) {
    for_each_part(range, kBundleDataBytes, [&](Range part) { parts.push_back(part); });
  }
  std::deque<Result<Link::Ticket>> tickets;
  for (auto part = parts.begin(); part != parts.end() || !tickets.empty(); tickets.pop_front()) {
    for (; part != parts.end() && tickets.size() < kReadsInFlight; ++part) {
      tickets.push_back(
          link.start_read(part->offset, into.subspan(part->offset - offset, part->length)));
    }
    VARVE_TRY(link.wait(tickets.front()));
  }
  return {};
}

Result<> RemoteVolume::read(std::span<const Range> ranges, std::uint64_t offset,
                            MutableBytes into) {
  const std::scoped_lock lock(reading_);
  Result<> outcome = read_connected(ranges, offset, into);
  if (!outcome) reader_.reset();
  return outcome;
}

Result<> RemoteVolume::connect_sender(BatchWriterId writer) {
  if (sender_ && writer_ == writer) return {};
  sender_.reset();
  const std::string name = wire::qualified_name({.name = name_, .batch_writer = writer});
  Result<ChunkClient> client =
      Link::connect(uri_, ChunkClient::export_for(name), timeout_).and_then(ChunkClient::open);
  if (!client) return failure_of(client);
  sender_.emplace(std::move(*client));
  writer_ = writer;
  return {};
}

Result<SentBytes> RemoteVolume::send(const PieceMap& pieces, BatchWriterId writer) {
  VARVE_TRY(connect_sender(writer));
  ChunkClient& client = sender_.value();
  const std::uint64_t wire_before = client.wire_bytes();
  const Result<> stored =
      put_piece_lists(client, split_for_requests(pieces)).and_then([&] { return client.drain(); });
  if (!stored) {
    sender_.reset();
    return failure_of(stored);
  }
  SentBytes sent{.wire = client.wire_bytes() - wire_before};
  for (const auto& [offset, piece] : pieces.pieces()) {
    sent.logical += piece.data ? piece.range.length : 0;
  }
  return sent;
}

}  // namespace varve
