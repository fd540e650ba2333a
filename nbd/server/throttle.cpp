#include "nbd/server/throttle.h"

namespace varve {
namespace {

constexpr std::chrono::milliseconds kLimitPollPeriod{100};

Duration time_for(std::uint64_t amount, std::uint64_t per_second) {
  if (per_second == 0) return {};
  return std::chrono::round<Duration>(
      std::chrono::duration<double>(static_cast<double>(amount) / static_cast<double>(per_second)));
}

std::chrono::seconds second_of(Instant now) {
  return std::chrono::floor<std::chrono::seconds>(now.time_since_epoch());
}

}  // namespace

Task<> Throttle::pay(Executor& executor, Signal& wake, std::uint64_t bytes,
                     std::function<RateLimits()> limits) {
  const auto place = queue_.insert(queue_.end(), &wake);
  while (place != queue_.begin() && limits() != RateLimits{}) co_await wake.wait();
  const Instant began = executor.now();
  const Instant requests_from = std::max(requests_paid_, began - kBurst);
  const Instant bytes_from = std::max(bytes_paid_, began - kBurst);
  for (RateLimits limit = limits(); limit != RateLimits{}; limit = limits()) {
    const Instant now = executor.now();
    const Instant requests_due = requests_from + time_for(1, limit.requests_per_second);
    const Instant bytes_due = bytes_from + time_for(bytes, limit.bytes_per_second);
    if (const Instant due = std::max(requests_due, bytes_due); due > now) {
      co_await wake.wait_until(std::min(due, now + kLimitPollPeriod));
      continue;
    }
    requests_paid_ = requests_due;
    bytes_paid_ = bytes_due;
    delay_ += now - began;
    count(now, bytes);
    break;
  }
  queue_.erase(place);
  if (!queue_.empty()) queue_.front()->notify_all();
}

void Throttle::count(Instant now, std::uint64_t bytes) {
  if (second_of(now) != second_) {
    in_second_before_ = load_at(now);
    in_second_ = {};
    second_ = second_of(now);
  }
  ++in_second_.requests_per_second;
  in_second_.bytes_per_second += bytes;
}

RateLimits Throttle::load_at(Instant now) const {
  const std::chrono::seconds age = second_of(now) - second_;
  if (age.count() > 1) return {};
  return age.count() == 0 ? in_second_before_ : in_second_;
}

}  // namespace varve
