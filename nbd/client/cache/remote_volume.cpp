#include "nbd/client/cache/remote_volume.h"

namespace varve {
namespace {

Result<> write_pieces(ChunkWriter& writer, const PieceMap& pieces) {
  PlainPieces list;
  std::uint64_t bytes = 0;
  Result<> written;
  const auto add = [&](const CachedPiece& piece) {
    const std::uint64_t length = piece.data_bytes();
    if (bytes + length > kMaxBlockBytes || list.size() == kMaxBlockPieces) {
      if (written) written = writer.write(std::move(list));
      list.clear();
      bytes = 0;
    }
    bytes += length;
    list.push_back({piece.range, piece.data});
  };
  for (const auto& [offset, piece] : pieces.pieces()) {
    const std::uint64_t step = piece.data ? kMaxBlockBytes : std::uint64_t{1} << 63U;
    for_each_part(piece.range, step, [&, &whole = piece](Range part) { add(whole.slice(part)); });
  }
  VARVE_TRY(written);
  VARVE_TRY(writer.write(std::move(list)));
  return writer.drain();
}

}  // namespace

Result<> RemoteVolume::connect_reader() {
  if (reader_) return {};
  return RemoteDisk::open(uri_, name_, timeout_).map([this](std::unique_ptr<RemoteDisk> disk) {
    reader_ = std::move(disk);
  });
}

Result<> RemoteVolume::open(std::string name) {
  name_ = std::move(name);
  VARVE_TRY(connect_reader());
  name_ = reader_->client().plain_name();
  size_ = reader_->size();
  return check_name(name_);
}

Result<> RemoteVolume::read(std::span<const Range> ranges, std::uint64_t offset,
                            MutableBytes into) {
  const std::scoped_lock lock(reading_);
  VARVE_TRY(connect_reader());
  std::vector<Result<RemoteDisk::Ticket>> tickets;
  for (const Range range : ranges) {
    tickets.push_back(reader_->start_read(range, &into[range.offset - offset]));
  }
  for (const Result<RemoteDisk::Ticket>& ticket : tickets) {
    Result<> outcome = reader_->finish(ticket);
    if (outcome) continue;
    reader_.reset();
    return outcome;
  }
  return {};
}

Result<> RemoteVolume::connect_sender(BatchWriterId writer) {
  if (sender_ && writer_ == writer) return {};
  sender_.reset();
  writer_ = writer;
  const std::string name = wire::qualified_name({.name = name_, .batch_writer = writer});
  return RemoteDisk::open(uri_, name, timeout_).map([this](std::unique_ptr<RemoteDisk> disk) {
    sender_ = std::move(disk);
  });
}

Result<SentBytes> RemoteVolume::send(const PieceMap& pieces, BatchWriterId writer) {
  VARVE_TRY(connect_sender(writer));
  const std::uint64_t wire_before = sender_->client().wire_bytes();
  if (const Result<> stored = write_pieces(sender_->writer(), pieces); !stored) {
    sender_.reset();
    return failure_of(stored);
  }
  return SentBytes{pieces.data_bytes(), sender_->client().wire_bytes() - wire_before};
}

Result<Blob> RemoteVolume::pack(const PieceMap& pieces, BatchWriterId writer) {
  VARVE_TRY(connect_sender(writer));
  PlainPieces list;
  for (const auto& [offset, piece] : pieces.pieces()) list.push_back({piece.range, piece.data});
  return sender_->writer().choose_codec().map(
      [&](const CodecTuner::Choice& choice) { return pack_pieces(choice.settings, list); });
}

}  // namespace varve
