// The state of a Disk as an export, as nbd/protocol/wire/watch.h describes. Whatever takes the Disk
// away from its other clients ends this connection too, so no state that comes after that is ever
// read here.
#pragma once

#include "nbd/protocol/wire/watch.h"
#include "nbd/server/disk_export.h"

namespace varve {

class WatchExport final : public Export {
 public:
  WatchExport(std::unique_ptr<DiskExport> plain, Signal& commanded)
      : plain_(std::move(plain)), commanded_(commanded) {}

  [[nodiscard]] wire::ExportProperties properties() const override;
  [[nodiscard]] std::string canonical_name() const override {
    return std::string(wire::kWatchExportPrefix) + plain_->canonical_name();
  }
  [[nodiscard]] const ExportName* subject() const override { return plain_->subject(); }

  Task<Result<>> read(std::uint64_t offset, MutableBytes into) override;
  void on_server_stop() override;
  Task<> finish() override;

 private:
  [[nodiscard]] Result<wire::Message> state();

  std::unique_ptr<DiskExport> plain_;
  Signal& commanded_;
  wire::Message last_read_;
  bool may_wait_ = true;
};

}  // namespace varve
