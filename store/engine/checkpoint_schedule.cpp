#include "store/engine/checkpoint_schedule.h"

namespace varve {

void CheckpointSchedule::add(const Backlog& logged) {
  const bool was_empty = recent_.entries == 0;
  recent_.entries += logged.entries;
  recent_.commands += logged.commands;
  recent_.batch_steps += logged.batch_steps;
  recent_.bytes += logged.bytes;
  recent_.reserved += logged.reserved;
  // A command may pin those writes, or end their reservation.
  if (logged.commands > 0) recent_.reserved = frozen_.reserved = 0;
  if (was_empty || logged.commands > 0 || is_nearly_full()) segments_.changed().notify_all();
}

void CheckpointSchedule::observe() {
  if (std::exchange(entries_observed_, recent_.entries) != recent_.entries) end_quiet();
  if (has_unsaved() && !unsaved_since_) unsaved_since_ = quiet_since_ = executor_.now();
}

bool CheckpointSchedule::is_due(std::uint64_t log_bytes) const {
  return wanted_ > begun_ || is_nearly_full() || recent_.batch_steps >= kBatchSteps ||
         recent_.commands - recent_.batch_steps >= kCommands ||
         log_bytes - log_bytes_at_begin_ >= kLogBytes ||
         (unsaved_since_ &&
          executor_.now() >= std::min(quiet_since_ + kQuietTime, *unsaved_since_ + kMaxAge));
}

void CheckpointSchedule::begin(std::uint64_t log_bytes) {
  VARVE_ASSERT(begun_ == ended_ && log_bytes >= log_bytes_at_begin_);
  ++begun_;
  frozen_ = std::exchange(recent_, {});
  moves_ = 0;
  has_unlogged_ = false;
  unsaved_since_.reset();
  entries_observed_ = 0;
  log_bytes_at_begin_ = log_bytes;
}

void CheckpointSchedule::end() {
  VARVE_ASSERT(begun_ == ended_ + 1 && frozen_.entries == 0);
  ++ended_;
  log_bytes_at_published_ = log_bytes_at_begin_;
}

}  // namespace varve
