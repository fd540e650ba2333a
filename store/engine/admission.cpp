#include "store/engine/admission.h"

namespace varve {

bool Admission::admits(Tier tier, std::uint64_t bytes, bool is_reserved) const {
  const SpaceBudget budget = parts_.budget();
  // A fast writer must not get far past the point of the warning before a checkpoint has looked.
  const std::uint64_t backlog_bytes = parts_.schedule.backlog().bytes;
  const bool outruns_warning = !has_warned_ && backlog_bytes > warning_due_bytes_ &&
                               backlog_bytes - warning_due_bytes_ > budget.limit_bytes() / 16;
  const FullHost& host = parts_.media.full_host();
  const bool host_refuses = tier == Tier::write
                                ? host.is_waiting() || parts_.provisioner.is_short_of_spare()
                                : host.is_overdue();
  return parts_.media.writable() && parts_.log.has_room() && !outruns_warning && !host_refuses &&
         parts_.schedule.has_room(parts_.log.bytes_sealed()) && budget.allows(tier, bytes) &&
         (tier != Tier::write || is_reserved || budget.is_within_limit());
}

Failure Admission::refuse(Failure cause) {
  if (!std::exchange(has_refused_, true)) parts_.report(Severity::error, cause.value().message);
  return cause;
}

Task<Result<>> Admission::admit(Tier tier, std::uint64_t bytes, bool is_reserved) {
  VARVE_ASSERT(tier >= Tier::freeing);
  const FullHost& host = parts_.media.full_host();
  while (!admits(tier, bytes, is_reserved)) {
    VARVE_CO_TRY(parts_.media.writable());
    if (host.is_overdue()) co_return refuse(FullHost::refusal());
    if (!parts_.log.has_room() || host.is_waiting()) {
      co_await parts_.log.progress().wait();
      continue;
    }
    const std::uint64_t exhaustions = exhaustions_;
    ++waiters_;
    parts_.segments.changed().notify_all();
    co_await parts_.progress.wait();
    --waiters_;
    // If another waiter has logged something since, there is more to try.
    const bool is_hopeless = exhaustions_ != exhaustions && parts_.media.writable() &&
                             parts_.schedule.recent().entries == 0 && parts_.log.has_room() &&
                             !host.is_waiting();
    if (!is_hopeless || admits(tier, bytes, is_reserved)) continue;
    // What frees space may dip into the reserve.
    if (tier == Tier::freeing && parts_.budget().allows(Tier::cleaner)) break;
    const char* cause = parts_.provisioner.is_host_full()
                            ? "the file system under the store is full; free space there, or"
                            : "the store is full; grow it (`varve resize`), or else";
    co_return refuse(fail(Errc::no_space, "{} trim, drop snapshots or remove volumes", cause));
  }
  co_return Result<>();
}

void Admission::answer_waiters() {
  // Segments that a slow read holds, or that are being prepared, will come free by themselves.
  const bool is_more_coming = parts_.segments.count(Segment::State::retiring) > 0 ||
                              parts_.segments.count(Segment::State::preparing) > 0;
  if (!is_more_coming) ++exhaustions_;
  if (!is_more_coming || !has_waiters() || admits(Tier::write, kWriteHeadroomBytes)) {
    parts_.progress.notify_all();
  }
}

void Admission::warn_if_filling() {
  const SpaceBudget budget = parts_.budget();
  const std::uint64_t one_percent = (budget.limit_bytes() / 100) + 1;
  const std::uint64_t percent = (budget.used_bytes() + budget.set_aside_bytes()) / one_percent;
  warning_due_bytes_ =
      percent >= 80 ? ~std::uint64_t{0} : std::max(80 - percent, 4UL) * one_percent;
  // A full host lowers the limit. It has its own warning, and growing the store would not help.
  const bool is_filling =
      percent >= (has_warned_ ? 75U : 80U) && !parts_.provisioner.is_host_full();
  if (is_filling && !has_warned_) {
    parts_.report(Severity::warning,
                  fmt::format("the store is {}% full; grow it before writes fail, or else trim or "
                              "drop snapshots",
                              std::min<std::uint64_t>(percent, 100)));
  }
  has_warned_ = is_filling;
  has_refused_ = has_refused_ && percent >= 95;
}

}  // namespace varve
