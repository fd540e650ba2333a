#include "store/schedule/scrub_timer.h"

namespace varve {
namespace {

/// The wall clock may be set meanwhile, or the machine suspended.
constexpr Duration kLongestScrubWait = std::chrono::hours(1);

}  // namespace

std::optional<Duration> ScrubTimer::time_to_next() const {
  const StoreInfo store = store_.info();
  const Duration interval = store.settings.get(kScrubEvery);
  if (interval == Duration{} || !store.failure.empty()) return std::nullopt;
  const auto age =
      executor_.wall_time() - (store.last_scrub ? store.last_scrub->time : store.formatted);
  // A time far ahead came from a wrong clock, and must not put scrubs off for years.
  if (store.current_scrub || age >= interval || age < -std::chrono::days(1)) return Duration{};
  return interval - age;
}

Task<bool> ScrubTimer::scrub() {
  CheckOptions options{.repair = true, .is_scheduled = true};
  std::uint64_t calls = 0;
  bool is_wanted = true;
  options.progress = [&](std::uint64_t /*done*/, std::uint64_t /*total*/) {
    if (++calls % 64 == 0) is_wanted = store_.info().settings.get(kScrubEvery) != Duration{};
    return is_wanted && !is_stopping_;
  };
  const Result<CheckReport> report = co_await store_.check(options);
  if (!report) {
    if (!is_wanted || is_stopping_) co_return true;
    report_(Severity::error, "the scheduled scrub failed: " + report.error().message);
    co_return false;
  }
  if (report->damage_found == 0) {
    report_(Severity::info, "the scheduled scrub found no damage");
  } else {
    const bool is_mended = report->damage_found == report->damage_repaired;
    report_(is_mended ? Severity::warning : Severity::error,
            fmt::format("the scheduled scrub found damage in {} places, and repaired {}{}",
                        report->damage_found, report->damage_repaired,
                        is_mended ? "" : "; `varve check` lists the rest"));
  }
  co_return true;
}

Task<> ScrubTimer::run() {
  while (!is_stopping_) {
    Duration wait = time_to_next().value_or(kLongestScrubWait);
    if (wait == Duration{}) {
      const bool went_well = co_await scrub();
      if (went_well) continue;
      wait = kLongestScrubWait;
    }
    co_await changed_.wait_until(executor_.now() + std::min(wait, kLongestScrubWait));
  }
}

Task<> ScrubTimer::stop() {
  is_stopping_ = true;
  changed_.notify_all();
  return running_.join();
}

}  // namespace varve
