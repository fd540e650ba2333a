#include "store/engine/move_log.h"

namespace varve {
namespace {

constexpr std::size_t kMovesPerAppend = 256;

}  // namespace

void MoveLog::add(std::span<const Move> moves) {
  // Recovery holds every page that the moves change in memory.
  if (!parts_.index.fits_in_memory() ||
      !parts_.schedule.has_room_for_moves(moves_.size() + moves.size())) {
    parts_.schedule.add_unlogged();
  }
  if (!parts_.schedule.has_unlogged()) moves_.insert(moves_.end(), moves.begin(), moves.end());
}

Task<Result<bool>> MoveLog::log_durably(std::span<const Move> moves) {
  const std::uint64_t segment_bytes = parts_.media.geometry().segment_bytes;
  while (!moves.empty()) {
    VARVE_CO_TRY(co_await parts_.log.wait_for_room());
    if (!parts_.budget().allows(Tier::cleaner, segment_bytes)) co_return false;
    const std::size_t count = std::min(moves.size(), kMovesPerAppend);
    for (const Move& move : moves.first(count)) parts_.log.append(move);
    parts_.schedule.add_moves(count);
    moves = moves.subspan(count);
  }
  const Result<> flushed = co_await parts_.log.flush();
  VARVE_CO_TRY(parts_.media.writable());
  co_return flushed.has_value();
}

Task<Result<bool>> MoveLog::commit() {
  const std::vector<Move> moves = std::exchange(moves_, {});
  if (moves.empty() || parts_.schedule.has_unlogged()) co_return false;
  VARVE_CO_TRY(co_await parts_.cleaned.drain());
  VARVE_CO_TRY(co_await parts_.media.sync());
  Result<bool> is_logged = co_await log_durably(moves);
  // A move that is repeated changes nothing, but its record vouches for those before it.
  if (is_logged.value_or(false)) is_logged = co_await log_durably(std::span(moves).last(1));
  if (!is_logged.value_or(false)) co_return is_logged;
  parts_.segments.release(parts_.segments.retire_empty(Segment::Kind::chunks));
  co_return true;
}

Result<> MoveLog::replay(const Move& move) {
  moves_.push_back(move);
  if (!move.extent.is_data()) return {};
  Segments& segments = parts_.segments;
  const DeviceOffset address = move.extent.chunk.address;
  if (segments.geometry().contains(address)) {
    const SegmentId id = segments.geometry().segment_at(address);
    if (segments[id].state == Segment::State::unbacked) {
      segments.reopen(id, Segment::Kind::chunks);
      segments.close(id);
    }
    if (segments[id].state == Segment::State::closed && segments[id].kind == Segment::Kind::chunks)
      return {};
  }
  return fail(Errc::corrupt, "the log cannot be replayed: it moves data to a place that has none");
}

Task<Result<bool>> MoveLog::apply_replayed() {
  const std::size_t count = moves_.size();
  parts_.schedule.add_moves(count);
  std::vector<Move> moves = std::exchange(moves_, {});
  const Result<std::vector<Move>> applied =
      co_await repoint(parts_.index, std::move(moves), Throttling::off);
  VARVE_CO_TRY(applied);
  co_return applied->size() == count;
}

}  // namespace varve
