#include "store/index/repoint.h"

#include <numeric>

#include "store/index/window.h"

namespace varve {
namespace {

constexpr std::size_t kWindowsPerRepointing = 64;

std::pair<OwnerId, WindowId> window_of(const Move& move) {
  return {move.owner, window_at(move.extent.range.offset)};
}

/// Those of one window keep their order. (clang rejects the stable_sort of libstdc++ 12.)
std::vector<Move> by_window(const std::vector<Move>& moves) {
  std::vector<std::size_t> order(moves.size());
  std::iota(order.begin(), order.end(), 0UL);
  std::ranges::sort(order, {}, [&](std::size_t i) { return std::pair(window_of(moves[i]), i); });
  std::vector<Move> sorted;
  sorted.reserve(moves.size());
  for (const std::size_t i : order) sorted.push_back(moves[i]);
  return sorted;
}

/// The moves of the first few windows. Those of one window go together, as they may share a chunk.
std::span<const Move> first_windows(std::span<const Move> moves, std::size_t windows) {
  std::size_t count = 1;
  for (; count < moves.size(); ++count) {
    if (window_of(moves[count]) != window_of(moves[count - 1]) && --windows == 0) break;
  }
  return moves.first(count);
}

void repoint_window(Transaction& transaction, std::span<const Move> moves) {
  const auto [owner, id] = window_of(moves.front());
  Window window(transaction, owner, id);
  for (const Move& move : moves) {
    Extents& row = window.row(move.death);
    const auto found = std::ranges::find(row, move.extent.range, &Extent::range);
    if (found == row.end() || found->birth != move.extent.birth) {
      transaction.reject(version_key(owner, id, move.death));
      return;
    }
    const bool is_shared = found->shared && move.extent.is_data();
    *found = move.extent;
    found->shared = is_shared;
  }
  window.save();
}

}  // namespace

Task<Result<std::vector<Move>>> repoint(Index& index, std::vector<Move> moves,
                                        Throttling throttling) {
  moves = by_window(moves);
  std::span<const Move> batch;
  const auto attempt = [&](Transaction& transaction) {
    for (std::span<const Move> rest = batch; !rest.empty();) {
      const std::span<const Move> of_window = first_windows(rest, 1);
      repoint_window(transaction, of_window);
      rest = rest.subspan(of_window.size());
    }
  };
  std::size_t applied = 0;
  // The windows of a batch that has failed are tried one by one.
  std::size_t careful_end = 0;
  for (std::size_t at = 0; at < moves.size();) {
    const bool is_careful = at < careful_end;
    batch = first_windows(std::span(moves).subspan(at), is_careful ? 1 : kWindowsPerRepointing);
    const Result<> done = co_await index.run(attempt);
    if (!done && done.error().code != Errc::corrupt) co_return failure_of(done);
    if (!done && !is_careful) {
      careful_end = at + batch.size();
      continue;
    }
    for (const Move& move : batch.first(done ? batch.size() : 0)) moves[applied++] = move;
    at += batch.size();
    if (throttling == Throttling::on) VARVE_CO_TRY(co_await index.throttle());
  }
  moves.resize(applied);
  co_return moves;
}

}  // namespace varve
