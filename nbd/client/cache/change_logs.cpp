#include "nbd/client/cache/change_logs.h"

#include <algorithm>

namespace varve {

void ChangeLogs::append(std::vector<CachedChange> unit, Time now) {
  last_ = Serial{raw(last_) + 1};
  // The unit's volumes form a ring, so that any one of them leads to all.
  for (std::size_t i = 0; i < unit.size(); ++i) {
    CachedChange& change = unit[i];
    Log& log = logs_[change.volume];
    log.newest = last_;
    log.entries.push_back({last_, now, Serial{}, unit[(i + 1) % unit.size()].volume});
    log.open.insert({change.range, std::move(change.data), last_}, [&](Serial covered) {
      std::ranges::lower_bound(log.entries, covered, {}, &Entry::serial)->covered_by = last_;
    });
  }
  entries_ += unit.size();
}

std::vector<Range> ChangeLogs::read(std::size_t volume, std::uint64_t offset,
                                    MutableBytes into) const {
  const Range whole{offset, into.size()};
  const Log& log = logs_[volume];
  return log.sending.read(log.open.read({&whole, 1}, offset, into), offset, into);
}

std::optional<ChangeLogs::Time> ChangeLogs::oldest() const {
  std::optional<Time> time;
  for (const Log& log : logs_) {
    if (log.entries.empty()) continue;
    time = std::min(time.value_or(Time::max()), log.entries.front().time);
  }
  return time;
}

ChangeLogs::Cut ChangeLogs::made_until(Time time) const {
  Cut cut;
  for (const Log& log : logs_) {
    const auto later = std::ranges::upper_bound(log.entries, time, {}, &Entry::time);
    cut.push_back(later == log.entries.begin() ? Serial{} : std::prev(later)->serial);
  }
  return cut;
}

void ChangeLogs::make_batch(Cut roots) {
  Cut& cut = roots;
  for (bool has_grown = true; std::exchange(has_grown, false);) {
    for (std::size_t volume = 0; volume < logs_.size(); ++volume) {
      Log& log = logs_[volume];
      for (; !log.entries.empty() && log.entries.front().serial <= cut[volume];
           log.entries.pop_front()) {
        const Entry& entry = log.entries.front();
        cut[volume] = std::max(cut[volume], entry.covered_by);
        cut[entry.next_in_unit] = std::max(cut[entry.next_in_unit], entry.serial);
        log.batched = entry.serial;
        ++batch_entries_;
        has_grown = true;
      }
    }
  }
  for (Log& log : logs_) {
    if (log.batched != log.committed) log.sending = log.open.take_through(log.batched);
  }
}

std::vector<PieceMap> ChangeLogs::end_batch() {
  std::vector<PieceMap> sent;
  for (Log& log : logs_) {
    log.committed = log.batched;
    sent.push_back(std::exchange(log.sending, {}));
  }
  entries_ -= std::exchange(batch_entries_, 0);
  return sent;
}

}  // namespace varve
