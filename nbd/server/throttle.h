// Holds the requests to one volume to its I/O limits, over all connections. Requests wait in the
// order in which they came, and before they take any memory.
//
// Invariant: a request pays before it runs, so there is never a debt, and a new limit holds at
// once.
#pragma once

#include <functional>
#include <list>

#include "iouring/signal.h"
#include "store/api/types.h"

namespace varve {

class Throttle {
 public:
  /// An idle volume saves up this much of each limit.
  static constexpr Duration kBurst = std::chrono::milliseconds(250);

  /// Waits for a request's turn. It asks `limits` again and again meanwhile, also when `wake` is
  /// notified, and returns once that gives none.
  Task<> pay(Executor& executor, Signal& wake, std::uint64_t bytes,
             std::function<RateLimits()> limits);

  /// What was let through in the last whole second.
  [[nodiscard]] RateLimits load_at(Instant now) const;
  /// For how long some request has been waiting, in all.
  [[nodiscard]] Duration delay() const { return delay_; }

 private:
  void count(Instant now, std::uint64_t bytes);

  std::list<Signal*> queue_;
  /// Each limit is used up to this instant.
  Instant requests_paid_{};
  Instant bytes_paid_{};
  std::chrono::seconds second_{};
  RateLimits in_second_;
  RateLimits in_second_before_;
  Duration delay_{};
};

}  // namespace varve
