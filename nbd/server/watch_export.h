// The state of a Disk as an export, as nbd/protocol/wire/watch.h describes. Whatever takes the Disk
// away from its other clients ends this connection too, so no state that comes after that is ever
// read here.
#pragma once

#include <algorithm>

#include "nbd/protocol/wire/watch.h"
#include "nbd/server/disk_export.h"

namespace varve {

class WatchExport final : public Export {
 public:
  WatchExport(std::unique_ptr<DiskExport> plain, Signal& commanded)
      : plain_(std::move(plain)), commanded_(commanded) {}

  [[nodiscard]] wire::ExportProperties properties() const override {
    return {2 * wire::kWatchBytes, wire::export_flag::kHasFlags | wire::export_flag::kReadOnly};
  }

  [[nodiscard]] std::string canonical_name() const override {
    return std::string(wire::kWatchExportPrefix) + plain_->canonical_name();
  }
  [[nodiscard]] std::optional<ExportName> subject() const override { return plain_->subject(); }

  Task<Result<>> read(std::uint64_t offset, MutableBytes into) override {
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

  void on_server_stop() override {
    if (std::exchange(may_wait_, false)) commanded_.notify_all();
  }

  Task<> finish() override {
    on_server_stop();
    co_return;
  }

 private:
  [[nodiscard]] Result<wire::Message> state() {
    Disk& disk = plain_->disk();
    disk.follow_growth();
    return disk.continuity().map([&](Continuity continuity) {
      return wire::encode_export_state(
          {disk.size(), disk.is_read_only(), std::move(continuity), disk.earlier_incarnations()});
    });
  }

  std::unique_ptr<DiskExport> plain_;
  Signal& commanded_;
  wire::Message last_read_;
  bool may_wait_ = true;
};

}  // namespace varve
