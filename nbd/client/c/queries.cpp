#include "nbd/client/c/queries.h"

#include <thread>

namespace varve::c {

Result<> check_info_size(std::size_t size) {
  // The structure as it was first released, and more than it will ever be.
  constexpr std::size_t kLeastBytes = 48;
  constexpr std::size_t kMostBytes = 4096;
  if (kLeastBytes <= size && size <= kMostBytes) return {};
  return fail(Errc::invalid, "info_size is {}; pass sizeof(varve_info)", size);
}

void give_info(const varve_info& info, varve_info* place, std::size_t size) {
  std::memset(place, 0, size);
  std::memcpy(place, &info, std::min(size, sizeof info));
}

Result<bool> report_changes(const std::function<Result<DiffReply>(const DiffRequest&)>& fetch,
                            const DiffRequest& first, const ChangeSink& sink) {
  for (std::optional request = first; request;) {
    const Result<DiffReply> page = fetch(*request);
    VARVE_TRY(page);
    for (const Run& run : page->extents) {
      const varve_change change{first.to.name.c_str(), sink.member, run.range.offset,
                                run.range.length, run.zero ? 1 : 0};
      if (sink.callback(sink.context, &change) != 0) return false;
    }
    request = page->next;
  }
  return true;
}

Result<> wait_for_commit(const std::function<Result<Epoch>()>& look,
                         const std::function<Result<>()>& await_change,
                         std::chrono::milliseconds silence, Epoch epoch, int timeout_ms,
                         std::uint64_t* newest) {
  using Clock = std::chrono::steady_clock;
  constexpr std::chrono::milliseconds kPollPeriod{10};
  constexpr std::chrono::seconds kLongestAwait{1};
  const Instant deadline =
      timeout_ms < 0 ? Instant::max() : Clock::now() + std::chrono::milliseconds(timeout_ms);
  while (true) {
    const Result<Epoch> found = look();
    VARVE_TRY(found);
    give(*found, newest);
    if (*found > epoch) return {};
    const Instant now = Clock::now();
    if (now >= deadline) {
      return fail(Errc::timed_out, "no epoch after {} was committed within {} ms", raw(epoch),
                  timeout_ms);
    }
    if (deadline - now > kLongestAwait && silence >= 2 * kLongestAwait) {
      VARVE_TRY(await_change());
    } else {
      std::this_thread::sleep_until(std::min(deadline, now + kPollPeriod));
    }
  }
}

}  // namespace varve::c
