#include "nbd/client/remote_disk.h"

#include "nbd/client/chunk_streams.h"

namespace varve {

Result<std::unique_ptr<RemoteDisk>> RemoteDisk::open(const std::string& address,
                                                     std::string_view name, Timeout timeout) {
  Result<ChunkClient> client =
      Link::connect(address, ChunkClient::export_for(name), timeout).and_then(ChunkClient::open);
  if (!client) return failure_of(client);
  return std::make_unique<RemoteDisk>(std::move(*client));
}

Result<> RemoteDisk::end_part(Request& request, const Result<>& outcome) {
  --request.parts_left;
  if (request.outcome) request.outcome = outcome;
  // Any other failure concerns only this request.
  return outcome || outcome.error().code != Errc::closed ? Result<>() : outcome;
}

void RemoteDisk::break_on(const Result<>& outcome) {
  if (outcome) return;
  health_ = outcome;
  client_.abandon();
  writer_.abandon();
}

Result<RemoteDisk::Ticket> RemoteDisk::start(
    Range range, bool is_write, std::uint64_t step,
    const std::function<Result<>(Range, Request&)>& start_part) {
  if (!range.lies_within(size_)) {
    return fail(Errc::invalid, "{} bytes at offset {} lie past the end of the volume, which has {}",
                range.length, range.offset, size_);
  }
  const Ticket ticket{++last_ticket_};
  Request& request = requests_[ticket] = {.is_write = is_write};
  for_each_part(range, step, [&](Range part) {
    ++request.parts_left;
    if (health_) break_on(start_part(part, request));
  });
  return ticket;
}

Result<RemoteDisk::Ticket> RemoteDisk::start_read(Range range, std::byte* into) {
  return start(range, false, kMaxQueryBytes, [&](Range part, Request& request) {
    // Only a chunk that is asked for whole comes as it is stored, with the writer's checksum.
    const std::uint64_t grain = chunk_bytes_for(codec_settings_for(client_.volume().packing).codec);
    const Range asked =
        between(round_down(part.offset, grain), std::min(round_up(part.end(), grain), size_));
    const MutableBytes place(into + (part.offset - range.offset), part.length);
    return client_.get({asked}, [&request, part, place](const Result<Bytes>& bundle) {
      return end_part(request, bundle.and_then([&](Bytes chunks) {
        return unpack_range(chunks, part.offset, place);
      }));
    });
  });
}

Result<RemoteDisk::Ticket> RemoteDisk::start_write(Range range, const std::byte* data) {
  const std::uint64_t step = data != nullptr ? kMaxBlockBytes : std::uint64_t{1} << 63U;
  return start(range, true, step, [&](Range part, Request& request) {
    PlainPiece piece{.range = part};
    if (data != nullptr)
      piece.data = {std::shared_ptr<void>(), data + (part.offset - range.offset)};
    return writer_.write({std::move(piece)},
                         [&request](const Result<>& stored) { return end_part(request, stored); });
  });
}

Result<> RemoteDisk::advance() {
  break_on(writer_.advance());
  return health_;
}

Result<> RemoteDisk::finish(Result<Ticket> ticket) {
  VARVE_TRY(ticket);
  const auto found = requests_.find(*ticket);
  if (found == requests_.end()) {
    return fail(Errc::invalid, "request {} was not started on this disk, or is finished already",
                raw(*ticket));
  }
  while (health_ && found->second.parts_left > 0) break_on(writer_.advance());
  const Request request = std::move(requests_.extract(found).mapped());
  return request.parts_left == 0 ? request.outcome : health_;
}

Result<> RemoteDisk::flush() {
  while (health_ && !writer_.is_idle()) break_on(writer_.advance());
  VARVE_TRY(health_);
  VARVE_TRY(client_.flush());
  for (const auto& [ticket, request] : requests_) {
    if (request.is_write) VARVE_TRY(request.outcome);
  }
  return {};
}

}  // namespace varve
