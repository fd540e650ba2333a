// The open Disks of a store: what each shows, and which snapshots each keeps readable.
#pragma once

#include <functional>
#include <optional>
#include <set>

#include "iouring/result.h"
#include "store/api/names.h"
#include "store/chunk/adaptation.h"
#include "store/engine/fair_queue.h"
#include "store/epoch/catalog.h"
#include "store/epoch/extent_mapper.h"

namespace varve {

struct Attachment {
  enum class Kind : std::uint8_t { staging, future, snapshot };

  Kind kind = Kind::staging;
  VolumeId volume{};
  ShardId shard{};
  /// Unused for staging.
  Epoch epoch{};
  std::uint64_t size_bytes = 0;
  std::set<Epoch> held_snapshots;
  /// As in ExportName.
  LeaseId lease{};
  BatchWriterId batch_writer{};
  /// For the commands of an import.
  Actor actor;
  /// It is the only writer of its volume; see Disk::claim_for_import().
  bool is_importer = false;
  /// What it has read then is no ground to write on, so it stays read-only.
  bool was_opened_during_import = false;
  bool is_read_only = false;
  WriterIdentity writer;
  /// It has been let in as a writer; see Attachments::admit_writer().
  bool is_writer = false;
  /// If it is set, it says whether the client has gone, although the Disk is still open.
  std::function<bool()> has_hung_up;
  /// Why the export was taken away; empty until then.
  std::string revoked;
  std::function<void()> on_revoke;
  ChangedWindows changed;
  RawStreak raw_streak;
  FairQueue::Flow flow;
  std::size_t prefetches = 0;
  /// The latest reads that have followed each other without a gap.
  Range read_run;
};

class Attachments {
 public:
  using Filter = std::function<bool(const Attachment&)>;

  explicit Attachments(Catalog& catalog) : catalog_(catalog) {}

  void add(Attachment& attachment);
  /// Also lets go of its snapshots.
  void remove(Attachment& attachment);
  void hold(Attachment& attachment, Epoch snapshot);

  /// What the attachment shows at this instant.
  [[nodiscard]] Result<View> view(const Attachment& attachment) const;

  [[nodiscard]] std::size_t size() const { return size_; }
  /// Counts and revokes only those that have not been revoked.
  [[nodiscard]] std::size_t count(const Filter& filter) const;
  [[nodiscard]] std::size_t count_of(VolumeId volume, const Filter& filter) const;
  void revoke(const Filter& filter, const std::string& reason);
  [[nodiscard]] bool has_importer(VolumeId volume) const;

  /// Fails with Errc::busy if its client was evicted, or another has the volume exclusively.
  [[nodiscard]] Result<> admit_writer(Attachment& attachment);
  /// Each client that is still there, once.
  [[nodiscard]] std::vector<WriterIdentity> writers_of(VolumeId volume) const;

 private:
  [[nodiscard]] std::span<Attachment* const> of(VolumeId volume) const;
  void revoke(Attachment& attachment, const std::string& reason);
  void let_go(Attachment& attachment);

  Catalog& catalog_;
  std::map<VolumeId, std::vector<Attachment*>> open_;
  std::size_t size_ = 0;
};

}  // namespace varve
