// Verifies the headers and entries of the records in every segment that holds live data or the end
// of the log, on every half. A repair rewrites them from a half on which the segment's records are
// all sound. Without one it has the live data moved, so that the segment becomes free.
#pragma once

#include "store/check/findings.h"
#include "store/engine/engine.h"
#include "store/log/record_chain.h"

namespace varve {

class RecordCheck {
 public:
  /// Segments that are opened from here on are left out.
  RecordCheck(Engine& engine, Findings& findings);

  /// Call for every live chunk that has been written to the device, and then run().
  void add_live(const Chunk& chunk);
  Task<Result<>> run();

 private:
  /// False if the segment has been emptied, or opened anew, since the check began.
  [[nodiscard]] bool is_in_same_use(SegmentId id) const;
  Task<RecordChain> read(Device& device, SegmentId id) const;
  Task<> check_segment(SegmentId id);
  Task<Result<>> evacuate_unhealed();

  Engine& engine_;
  Findings& findings_;
  std::uint32_t start_clock_;
  /// By segment.
  std::vector<ChainBounds> bounds_;
  std::map<SegmentId, std::vector<Damage>> unhealed_;
};

}  // namespace varve
