#include "store/media/pairing.h"

namespace varve {
namespace {

bool is_unfinished(const Superblock& half) { return !half.record_of(half.self)->is_current; }

bool went_on_without(const Superblock& half, const Superblock& other) {
  return !half.record_of(other.self)->is_current;
}

bool went_back(const Superblock& half, const Superblock& other) {
  return other.confirmed.generation > half.sent.generation;
}

/// Two restored halves can reach the same generation, but not the same incarnation.
bool share_a_past(const Superblock& one, const Superblock& other) {
  if (one.confirmed.generation < other.confirmed.generation) return share_a_past(other, one);
  const auto may_be_the_same = [&](const Revision& known) {
    return known.incarnation == 0 || one.confirmed.incarnation == 0 ||
           known.incarnation == one.confirmed.incarnation;
  };
  return may_be_the_same(other.confirmed) || may_be_the_same(other.sent);
}

}  // namespace

Pairing pairing_of(const Superblock& half, const Superblock& other) {
  VARVE_ASSERT(half.record_of(other.self) != nullptr && other.record_of(half.self) != nullptr);
  if (is_unfinished(half)) return Pairing::stale;
  if (is_unfinished(other)) return Pairing::ahead;
  if (went_back(half, other)) return Pairing::restored;
  if (went_back(other, half)) return Pairing::outlives;
  if (!share_a_past(half, other)) return Pairing::restored;
  if (went_on_without(other, half)) {
    return went_on_without(half, other) ? Pairing::diverged : Pairing::stale;
  }
  if (went_on_without(half, other)) return Pairing::ahead;
  // A crash in the middle of a checkpoint leaves the halves one generation apart.
  const auto [older, newer] = std::minmax(half.generation, other.generation);
  if (newer - older <= 1 && half.checkpoint.incarnation == other.checkpoint.incarnation) {
    return Pairing::in_step;
  }
  return half.generation == older ? Pairing::stale : Pairing::ahead;
}

}  // namespace varve
