// One open export: a volume's staging epoch, a future epoch or a snapshot.
//
// Calls may overlap freely and take any alignment. The memory that a call is given must stay valid
// until it returns. A Disk must outlive its calls, and must not outlive its Store.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include "iouring/buffer.h"
#include "iouring/result.h"
#include "iouring/task.h"
#include "store/api/reports.h"

namespace varve {

struct Engine;
struct Attachment;

class Disk {
 public:
  Disk(Engine& engine, std::unique_ptr<Attachment> attachment);
  ~Disk();

  /// The size when the export was opened, or at the latest follow_growth().
  [[nodiscard]] std::uint64_t size() const;
  /// Lets a staging or a future epoch reach as far as its volume does now.
  void follow_growth();
  [[nodiscard]] VolumeId volume() const;
  /// What the volume is called now. Empty once the export has been taken away.
  [[nodiscard]] std::string volume_name() const;
  [[nodiscard]] Result<Continuity> continuity() const;
  /// The latest incarnations from which that of continuity() descends, newest first.
  [[nodiscard]] std::vector<std::uint64_t> earlier_incarnations() const;
  /// True for a snapshot, for what was opened during an import, and for everything in a store that
  /// was not started.
  [[nodiscard]] bool is_read_only() const;

  /// True if the volume has no quota, and would take at most half of the free space uncompressed.
  [[nodiscard]] bool has_room_uncompressed() const;
  /// The limits of its volume, which it is for the caller to obey.
  [[nodiscard]] RateLimits rate_limits() const;

  /// Says who would write. `has_hung_up` tells whether that client has gone.
  void set_writer(WriterIdentity writer, std::function<bool()> has_hung_up);
  /// Fails with Errc::busy if that client may not write the volume now. The first write does this
  /// too.
  [[nodiscard]] Result<> admit_writer();

  /// `disconnect` is called when a forced command, such as an abort or a removal, takes this
  /// export away. It must not destroy the Disk on the spot. Every later call fails.
  void on_revoke(std::function<void()> disconnect);

  /// Disks of one volume that name the same client get one share of the device between them. Call
  /// it before any request.
  void set_client(const std::string& client);

  /// Fills all of `into`, holes with zeroes. A range past the end gives Errc::invalid.
  Task<Result<>> read(std::uint64_t offset, MutableBytes into);
  /// Brings the start of the range into the cache, up to max_prefetch_bytes(). Damage is no error.
  Task<Result<>> prefetch(Range range);
  /// This Disk's share of the cache.
  [[nodiscard]] std::uint64_t max_prefetch_bytes() const;
  /// Returns once the write is visible to every reader. A range past the end gives Errc::no_space,
  /// a snapshot or a closed epoch Errc::not_permitted.
  Task<Result<>> write(std::uint64_t offset, Bytes data);
  /// Makes exactly this range a hole, in constant time. Fails like write().
  Task<Result<>> zero(Range range);
  /// Makes durable every write that has returned, on any Disk of the store.
  Task<Result<>> flush();

  /// Stores a bundle (store/chunk/bundle.h) from anyone, with each chunk as it is. A bundle with a
  /// false piece gives Errc::invalid, and none of it is written. Otherwise fails like write(). An
  /// importer's leaves out the blocks that the volume has already.
  Task<Result<>> write_bundle(Bytes bundle);
  /// Puts a bundle that tiles the ranges at the start of `into`, which has
  /// max_bundle_bytes(ranges). The ranges ascend, and keep to kMaxQueryRanges and kMaxQueryBytes.
  Task<Result<BundleRead>> read_bundle(std::span<const Range> ranges, MutableBytes into);

  /// Makes this Disk the only writer of its volume, and lets it follow the volume's growth. Other
  /// Disks of staging or a future epoch make it fail with Errc::busy, unless `force` revokes them;
  /// another import always does. Those opened from here on are read-only. May be repeated.
  [[nodiscard]] Result<> claim_for_import(bool force);
  /// Both need the claim, and are durable on return. The first marks the volume as incomplete. The
  /// second takes that mark away, and ends the claim.
  Task<Result<>> begin_import();
  Task<Result<>> finish_import();

  /// Tiles the start of `range` with data and holes, to the byte, in at most `max_runs` runs.
  Task<Result<RunList>> allocation(Range range, std::size_t max_runs);

  /// The newest snapshot of the volume that is older than this export.
  [[nodiscard]] std::optional<Epoch> previous_snapshot() const;
  /// Finds a snapshot of this volume by number, label or `hce`, and keeps it readable for as long
  /// as this Disk lives.
  [[nodiscard]] Result<Epoch> hold_snapshot(std::string_view epoch_or_label);
  /// Holds the snapshot that `other` shows, if that is one of this very volume.
  [[nodiscard]] bool hold_snapshot_of(const Disk& other);
  /// What differs between a held snapshot and this export at the start of `range`, in at most
  /// `max_runs` runs of whole diff blocks, cut to `range`. Unchanged ranges are left out.
  Task<Result<RunList>> changes(Epoch since, Range range, std::size_t max_runs);
  /// The same for what differs from the clone's origin. Nothing if that is not `origin`, or no
  /// more.
  Task<Result<std::optional<RunList>>> changes_from_origin(SnapshotOfLineage origin, Range range,
                                                           std::size_t max_runs);

 private:
  Task<Result<>> import_bundle(Bytes bundle);

  Engine& engine_;
  std::unique_ptr<Attachment> attachment_;
};

}  // namespace varve
