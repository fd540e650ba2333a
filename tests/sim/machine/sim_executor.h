// An event loop whose time is virtual and whose every choice follows from one seed.
#pragma once

#include <coroutine>
#include <cstdint>
#include <map>

#include "iouring/executor.h"
#include "iouring/result.h"
#include "tests/sim/machine/random.h"

namespace varve::sim {

/// A run() that can never end stops the program and names the seed: at once when nothing is left
/// to wait for, and after kMaxTurns turns without record_progress() when the loop only spins.
class SimExecutor final : public Executor {
 public:
  static constexpr std::uint64_t kMaxTurns = 20'000'000;

  explicit SimExecutor(std::uint64_t seed) : seed_(seed), random_(seed) {}

  [[nodiscard]] Instant now() const override { return now_; }
  [[nodiscard]] WallTime wall_time() const override;
  [[nodiscard]] std::uint64_t random() override { return random_.next(); }
  /// Runs `work` on the calling thread, at a random later time.
  Task<> offload(std::function<void()> work) override;

  /// Resumes the caller once `duration` has passed, the way that a completed I/O does.
  [[nodiscard]] auto delay(Duration duration) {
    struct Delay : std::suspend_always {
      Delay(SimExecutor& owner, Instant when) : executor(&owner), due(when) {}
      void await_suspend(std::coroutine_handle<> self) const {
        executor->completions_.emplace(due, self);
      }
      SimExecutor* executor;
      Instant due;
    };
    return Delay(*this, now_ + duration);
  }

  /// Microseconds, as a rule, and now and then several milliseconds.
  [[nodiscard]] Duration random_latency();
  [[nodiscard]] Random& chance() { return random_; }
  [[nodiscard]] std::uint64_t seed() const { return seed_; }

  /// Runs a call to its end, and halts if it fails.
  template <typename T>
  T must(Task<Result<T>> call) {
    Result<T> result = run(std::move(call));
    if (!result) halt(result.error().message);
    if constexpr (!std::is_void_v<T>) return std::move(*result);
  }

  void record_progress() { turns_ = 0; }
  /// Prints `why` with the seed and aborts. For faults that leave nothing to unwind to.
  [[noreturn]] void halt(std::string_view why) const;

 private:
  void poll(std::optional<Instant> deadline) override;

  std::uint64_t seed_;
  Random random_;
  Instant now_{std::chrono::hours(1)};
  std::multimap<Instant, std::coroutine_handle<>> completions_;
  std::uint64_t turns_ = 0;
};

}  // namespace varve::sim
