// What a check has found and how far it has come.
#pragma once

#include "store/api/options.h"
#include "store/api/reports.h"
#include "store/engine/fair_queue.h"
#include "store/media/verifier.h"

namespace varve {

class Findings {
 public:
  Findings(CheckOptions options, std::uint64_t total_bytes, FairQueue& queue, Instant now)
      : options_(std::move(options)), total_bytes_(total_bytes), queue_(queue), began_(now) {}

  [[nodiscard]] bool repairs() const { return options_.repair; }
  [[nodiscard]] bool is_scheduled() const { return options_.is_scheduled; }
  /// Goes on from what an earlier run has counted.
  void resume(const ScrubTotals& totals) {
    report_ = {totals.checked_bytes, totals.damage_found, totals.damage_repaired};
  }
  [[nodiscard]] ScrubTotals totals_at(WallTime time) const {
    return {time, report_.checked_bytes, report_.damage_found, report_.damage_repaired};
  }
  /// False once further findings are only counted.
  [[nodiscard]] bool is_listing() const;
  [[nodiscard]] CheckReport take() { return std::move(report_); }

  /// Joins it to the finding before where it only continues that one's range.
  void add(Damage damage);
  /// Adds `damage`, worded from the verdict on a `thing`, if any of its replicas is bad.
  void add(Damage damage, std::string_view thing, const Verifier::Verdict& verdict);
  /// Fails if the caller has asked to stop.
  [[nodiscard]] Result<> advance(std::uint64_t bytes);
  /// Await this between reads, to leave clients their share of the device.
  Task<> pace() { return queue_.pace(began_); }

 private:
  CheckOptions options_;
  std::uint64_t total_bytes_;
  FairQueue& queue_;
  Instant began_;
  CheckReport report_;
};

}  // namespace varve
