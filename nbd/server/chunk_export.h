// A Disk as stored chunks, as nbd/protocol/wire/chunks.h describes.
#pragma once

#include <memory>

#include "nbd/protocol/wire/chunks.h"
#include "nbd/server/disk_export.h"

namespace varve {

class ChunkExport final : public Export {
 public:
  explicit ChunkExport(std::unique_ptr<DiskExport> plain) : plain_(std::move(plain)) {}

  /// Never read-only, because a query is a write. The Disk refuses what it must.
  [[nodiscard]] wire::ExportProperties properties() const override;
  [[nodiscard]] std::string canonical_name() const override {
    return std::string(wire::kChunkExportPrefix) + plain_->canonical_name();
  }
  [[nodiscard]] std::optional<ExportName> subject() const override { return plain_->subject(); }
  [[nodiscard]] std::optional<Operation> counts_as(wire::Command /*command*/) const override {
    return Operation::chunks;
  }

  Task<Result<>> read(std::uint64_t offset, MutableBytes into) override;
  [[nodiscard]] std::size_t unpadded_size(Bytes answer) const override;
  Task<Result<>> write(std::uint64_t offset, Bytes data) override;
  Task<Result<>> flush() override { return plain_->flush(); }

 private:
  Task<Result<>> take_import_step(wire::ImportStep step);

  std::unique_ptr<DiskExport> plain_;
  /// For the next read. Requests begin in the order in which they came, so one is enough.
  std::vector<Range> query_;
  /// Why the latest step of an import was not taken, or empty.
  std::string import_obstacle_;
};

}  // namespace varve
