// What clients asked for and heard, and the states that the store may be in because of it.
//
// Work comes in bursts. Within one, calls overlap; between two, none is in flight. Only what was
// promised is demanded: a write is certain to outlive a crash once a flush or a commit that covers
// it has returned.
#pragma once

#include <limits>
#include <vector>

#include "tests/sim/model/model.h"

namespace varve::sim {

/// When a call was in flight, on a clock that ticks at each beginning and each end.
struct Interval {
  static constexpr std::uint64_t kNever = std::numeric_limits<std::uint64_t>::max();

  std::uint64_t began = kNever;
  std::uint64_t ended = kNever;

  [[nodiscard]] bool precedes(Interval other) const { return ended < other.began; }
};

enum class Answer : std::uint8_t {
  unknown,  ///< A crash or a device failure came first.
  done,
  refused
};

/// A write or a zeroing that was not refused outright.
struct Write {
  Target target;
  Range range;
  Source source = Source::hole();
  Interval time;
  bool acknowledged = false;
  bool durable = false;
};

struct Order {
  Command command;
  Interval time;
  Answer answer = Answer::unknown;
};

/// With one order, the writes to a volume do not overlap. With two, there are no writes.
struct Burst {
  std::vector<Write> writes;  ///< In the order in which they ended.
  std::vector<Order> orders;
  /// When the last successful flush began.
  std::uint64_t flushed_at = 0;
};

class History {
 public:
  /// `state` is known to be durable.
  void restart(Model state);
  /// Every order of `burst` has been answered, and they ran in the given sequence.
  void append(Burst burst);
  /// Each state that may be found after a crash in `last`, or after its orders ran in any sequence.
  [[nodiscard]] std::vector<Model> outcomes(const Burst& last) const;

  /// The state while nothing crashes. Its choices may be narrowed.
  [[nodiscard]] Model& live() { return live_; }

 private:
  Model live_;
  Model durable_;
  std::vector<Burst> since_durable_;
};

}  // namespace varve::sim
