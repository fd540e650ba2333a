// What the parts of a store stand on, without the store: media over a simulated disk, its segment
// table and its budget. A test adds the part that it is about.
#pragma once

#include <gtest/gtest.h>

#include <memory>
#include <string>
#include <vector>

#include "store/space/budget.h"
#include "tests/sim/machine/sim_device.h"

namespace varve::test {

class PartsTest : public ::testing::Test {
 protected:
  static constexpr std::uint64_t kSegmentBytes = kMinSegmentBytes;
  static constexpr Geometry kGeometry{256 * kMiB, kSegmentBytes};

  explicit PartsTest(bool is_sparse = false)
      : disk({.size_bytes = kGeometry.size_bytes, .thin = is_sparse}) {
    media.allow_writes();
  }

  void make_all_ready() {
    for (std::uint32_t i = 0; i < kGeometry.segment_count(); ++i) {
      if (segments[SegmentId{i}].state != Segment::State::unbacked) continue;
      segments.make_ready(SegmentId{i}, Segment::kNeverWritten);
    }
  }

  void charge(SegmentId id, std::int64_t bytes) { segments.charge(kGeometry.start_of(id), bytes); }

  /// Takes a ready segment, and closes it with this much live.
  SegmentId fill(std::uint64_t live_bytes, Segment::Kind kind = Segment::Kind::chunks) {
    const SegmentId id = segments.open(kind).value();
    charge(id, static_cast<std::int64_t>(live_bytes));
    segments.close(id);
    return id;
  }

  /// Frees a closed segment, as the cleaner and its checkpoint would.
  void free_segment(SegmentId id) {
    charge(id, -std::int64_t{segments[id].live_bytes});
    segments.release(segments.retire_empty());
  }

  void pass_time(Duration duration) { executor.run(executor.sleep(duration)); }

  sim::SimExecutor executor{1};
  sim::SimDisk disk;
  std::vector<std::string> reported;
  EventSink report = [this](Severity, const std::string& line) { reported.push_back(line); };
  Media media{executor,
              {.superblock = {.geometry = kGeometry, .halves = {HalfRecord{}}},
               .halves = {{.device = std::make_shared<sim::SimDevice>(executor, disk)}}},
              report};
  Segments segments{executor, kGeometry};
  PendingWork pending;
  BudgetSource budget = [this] { return SpaceBudget(segments, provisioner, pending); };
  Provisioner provisioner{executor, media, segments, [this] { return budget().floor(Tier::write); },
                          0,        report};
};

}  // namespace varve::test
