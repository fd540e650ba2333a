#include "nbd/server/watch_export.h"

#include <algorithm>

namespace varve {

wire::ExportProperties WatchExport::properties() const {
  return {2 * wire::kWatchBytes, wire::export_flag::kHasFlags | wire::export_flag::kReadOnly};
}

Result<wire::Message> WatchExport::state() {
  Disk& disk = plain_->disk();
  disk.follow_growth();
  return disk.continuity().map([&](Continuity continuity) {
    return wire::encode_export_state(
        {disk.size(), disk.is_read_only(), std::move(continuity), disk.earlier_incarnations()});
  });
}

Task<Result<>> WatchExport::read(std::uint64_t offset, MutableBytes into) {
  if (offset % wire::kWatchBytes != 0 || into.size() != wire::kWatchBytes) co_return not_a_disk();
  Result<wire::Message> now = state();
  for (; offset == wire::kWatchUpdateOffset && may_wait_ && now == last_read_; now = state()) {
    co_await commanded_.wait();
  }
  VARVE_CO_TRY(now);
  last_read_ = std::move(*now);
  std::ranges::copy(last_read_, into.begin());
  co_return Result<>();
}

void WatchExport::on_server_stop() {
  may_wait_ = false;
  commanded_.notify_all();
}

Task<> WatchExport::finish() {
  on_server_stop();
  co_return;
}

}  // namespace varve
