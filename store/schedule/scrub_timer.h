// Scrubs a store as often as its setting says, and goes on with a scrub that a stop interrupted.
#pragma once

#include "iouring/task_group.h"
#include "store/store.h"

namespace varve {

class ScrubTimer {
 public:
  ScrubTimer(Executor& executor, Store& store, EventSink report)
      : executor_(executor), store_(store), report_(std::move(report)) {}

  void start() { running_.spawn(run()); }
  /// Call when the store's setting has changed.
  void look_again() { changed_.notify_all(); }
  /// Must be awaited before a timer that has started is destroyed.
  Task<> stop();

 private:
  /// Zero if a scrub is due, and nothing if none ever will be.
  [[nodiscard]] std::optional<Duration> time_to_next() const;
  Task<> run();
  /// False if it failed.
  Task<bool> scrub();

  Executor& executor_;
  Store& store_;
  EventSink report_;
  Signal changed_{executor_};
  TaskGroup running_{executor_};
  bool is_stopping_ = false;
};

}  // namespace varve
