// Reads the log from a checkpoint on, and tells a torn tail from damage.
//
// A record that is missing or has a bad chunk is a torn tail, and the log ends before it, unless a
// later record says that it had been synced. Then it is damage: its entries are applied, as the
// next record repeats them if need be, and reading its bad chunks gives an error.
#pragma once

#include <functional>
#include <vector>

#include "store/media/media.h"

namespace varve {

struct Replay {
  /// Where the log goes on.
  LogPosition end;
  /// The segments that the replayed records lie in, but for that of `end`.
  std::vector<SegmentId> filled;
  std::uint64_t bytes = 0;
  /// The records on which the halves of a mirrored store disagree.
  std::vector<RecordHeader> disputed;
  /// Not empty if synced records may lie past `end`, but cannot be applied.
  std::string loss;

  /// A crash may leave the end of the log whole on one half only. That is no damage: starting the
  /// store makes the halves agree. True if such a record overlaps [from, to).
  [[nodiscard]] bool disputes(DeviceOffset from, DeviceOffset to) const {
    return std::ranges::any_of(disputed, [&](const RecordHeader& record) {
      return record.address < to && from < record.address + record.record_bytes();
    });
  }
};

/// Gives `apply` the entries in log order. After a loss it gives only the moves of data.
Task<Result<Replay>> replay_log(Media& media, std::function<Result<>(const Entry&)> apply);

/// Makes the halves of a mirrored store agree on a replayed record.
Task<Result<>> reconcile_record(Media& media, RecordHeader header);

}  // namespace varve
