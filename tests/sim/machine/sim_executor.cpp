#include "tests/sim/machine/sim_executor.h"

#include <algorithm>
#include <cstdio>
#include <cstdlib>

namespace varve::sim {
namespace {

constexpr WallTime kBootTime{std::chrono::seconds(1'700'000'000)};
/// A turn takes time, or a coroutine that yields in a loop would keep all I/O from finishing.
constexpr Duration kTurnTime = std::chrono::microseconds(2);

}  // namespace

WallTime SimExecutor::wall_time() const {
  return kBootTime + std::chrono::floor<std::chrono::seconds>(now_.time_since_epoch());
}

Task<> SimExecutor::offload(std::function<void()> work) {
  co_await delay(random_latency());
  work();
  co_await delay(random_latency());
}

Duration SimExecutor::random_latency() {
  const std::uint64_t most = random_.percent(3) ? 10'000 : 300;
  return std::chrono::microseconds(random_.between(1, most));
}

void SimExecutor::halt(std::string_view why) const {
  std::fflush(stdout);
  fmt::print(stderr, "simulation with seed {} halted: {}\n", seed_, why);
  std::abort();
}

void SimExecutor::poll(std::optional<Instant> deadline) {
  if (++turns_ > kMaxTurns) halt("livelock: the loop turns, but the task does not end");
  if (!deadline && completions_.empty()) halt("deadlock: every coroutine waits for another");

  Instant wake = deadline.value_or(Instant::max());
  if (!completions_.empty()) wake = std::min(wake, completions_.begin()->first);
  now_ = std::max(now_ + kTurnTime, wake);
  while (!completions_.empty() && completions_.begin()->first <= now_) {
    post(completions_.extract(completions_.begin()).mapped());
  }
}

}  // namespace varve::sim
