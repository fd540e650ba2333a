// A Disk as stored chunks, as nbd/protocol/wire/chunks.h describes.
#pragma once

#include <memory>

#include "nbd/protocol/wire/chunks.h"
#include "nbd/server/disk_export.h"

namespace varve {

class ChunkExport final : public Export {
 public:
  /// `may_force` says whether an import may disconnect the volume's other clients.
  ChunkExport(std::unique_ptr<DiskExport> plain,
              std::function<bool(const std::string& volume)> may_force)
      : plain_(std::move(plain)), may_force_(std::move(may_force)) {}

  /// Never read-only, because a query is a write. The Disk refuses what it must.
  [[nodiscard]] wire::ExportProperties properties() const override;
  [[nodiscard]] std::string canonical_name() const override {
    return std::string(wire::kChunkExportPrefix) + plain_->canonical_name();
  }
  [[nodiscard]] std::optional<ExportName> subject() const override { return plain_->subject(); }
  [[nodiscard]] std::optional<Operation> counts_as(wire::Command /*command*/) const override {
    return Operation::chunks;
  }
  [[nodiscard]] RateLimits rate_limits() const override { return plain_->rate_limits(); }
  [[nodiscard]] bool may_write() const override { return plain_->may_write(); }

  Task<Result<>> read(std::uint64_t offset, MutableBytes into) override;
  [[nodiscard]] std::size_t unpadded_size(Bytes answer) const override;
  Task<Result<>> write(std::uint64_t offset, Bytes data) override;
  Task<Result<>> flush() override { return plain_->flush(); }

 private:
  Task<Result<>> take_import_step(wire::ImportStep step);

  std::unique_ptr<DiskExport> plain_;
  std::function<bool(const std::string&)> may_force_;
  /// For the next read. Requests begin in the order in which they came, so one is enough.
  std::vector<Range> query_;
  /// Why the latest step was not taken, or a bundle since then not stored. Or empty.
  std::string obstacle_;
};

}  // namespace varve
