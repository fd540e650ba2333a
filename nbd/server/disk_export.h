// A Disk as an export, with its metadata contexts.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "iouring/byte_stream.h"
#include "nbd/server/export.h"
#include "nbd/server/read_ahead.h"
#include "store/store.h"

namespace varve {

class DiskExport final : public Export {
 public:
  static constexpr std::size_t kMaxContexts = 16;

  /// `disconnect` is called if the store takes the export away.
  [[nodiscard]] static Result<std::unique_ptr<DiskExport>> open(Executor& executor, Store& store,
                                                                const Peer& peer, ExportName name,
                                                                std::function<void()> disconnect);
  DiskExport(Executor& executor, std::unique_ptr<Disk> disk, ExportName canonical, bool name_moves)
      : disk_(std::move(disk)),
        read_ahead_(executor, *disk_),
        canonical_(std::move(canonical)),
        name_moves_(name_moves) {}

  /// The names of the contexts that match the queries; of all, if there is no query. Wildcards give
  /// only one dirty bitmap, against the previous snapshot, because backup tools expect only one.
  [[nodiscard]] Result<std::vector<std::string>> list_contexts(
      std::span<const std::string_view> queries);
  /// Selects the contexts that are named in full, and returns their names in the order of status().
  [[nodiscard]] Result<std::vector<std::string>> select_contexts(
      std::span<const std::string_view> queries);

  [[nodiscard]] Disk& disk() const { return *disk_; }
  void set_writer_id(std::string id) { writer_id_ = std::move(id); }

  [[nodiscard]] wire::ExportProperties properties() const override;
  [[nodiscard]] std::string canonical_name() const override { return to_string(canonical_); }
  [[nodiscard]] std::optional<ExportName> subject() const override;
  [[nodiscard]] std::string writer_id() const override { return writer_id_; }
  [[nodiscard]] std::optional<Operation> counts_as(wire::Command command) const override;
  [[nodiscard]] RateLimits rate_limits() const override { return disk_->rate_limits(); }
  [[nodiscard]] bool may_write() const override {
    return !canonical_.is_read_only && (canonical_.kind == ExportName::Kind::staging ||
                                        canonical_.kind == ExportName::Kind::future);
  }
  [[nodiscard]] Result<> enter() override {
    return disk_->is_read_only() ? Result<>() : disk_->admit_writer();
  }
  void follow_growth() override { disk_->follow_growth(); }

  Task<Result<>> read(std::uint64_t offset, MutableBytes into) override {
    return read_ahead_.read(offset, into);
  }
  Task<Result<>> prefetch(Range range) override { return read_ahead_.prefetch(range); }
  Task<> finish() override { return read_ahead_.finish(); }
  Task<Result<>> write(std::uint64_t offset, Bytes data) override {
    return disk_->write(offset, data);
  }
  Task<Result<>> zero(Range range) override { return disk_->zero(range); }
  Task<Result<>> flush() override { return disk_->flush(); }
  Task<Result<std::vector<wire::Extents>>> status(Range range, std::size_t max_extents) override;

 private:
  struct Context {
    /// The snapshot of a dirty bitmap. Empty for the allocation.
    std::optional<Epoch> since;
  };

  [[nodiscard]] std::optional<Context> find_context(std::string_view name);
  Task<Result<RunList>> runs_of(Context context, Range range, std::size_t max_runs);

  std::unique_ptr<Disk> disk_;
  ReadAhead read_ahead_;
  ExportName canonical_;
  /// Another connection to the same name could get other contents.
  bool name_moves_;
  std::string writer_id_;
  std::vector<Context> selected_;
};

}  // namespace varve
