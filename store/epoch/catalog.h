// The shards, volumes and snapshots of a store, all in memory.
//
// A command changes only the catalog, so it costs the same whatever a volume holds. What it means
// for the index waits in the volume's queue of steps. Reads see through that queue, and background
// work carries the steps out in order.
//
// Invariants, which decode_catalog() checks and apply_command() keeps:
// - A shard's HCE and all its snapshots lie before staging, and the kept ones at or before the HCE.
// - A volume has a size, and its steps ascend by epoch.
// - The origin of a clone is older than the clone, and stays for as long as the clone does.
#pragma once

#include <deque>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "iouring/result.h"
#include "store/api/group.h"
#include "store/api/reports.h"
#include "store/format/geometry.h"
#include "store/format/page.h"
#include "store/index/extent_table.h"

namespace varve {

/// The writes to one epoch of one volume that are not in the volume's own rows yet. From the top:
/// `recent`, `frozen`, the layer's rows, its long zeroings. Beyond staging, this is an intent log.
struct Layer {
  OwnerId id{};
  ExtentTable recent;
  /// What the checkpoint in progress is moving to the index.
  ExtentTable frozen;
  bool has_rows = false;

  [[nodiscard]] bool empty() const { return recent.empty() && frozen.empty() && !has_rows; }
};

struct Step {
  enum class Kind : std::uint8_t {
    write,   ///< Flatten `layer` into the volume.
    undo,    ///< Forget every version born after `target`.
    revert,  ///< Write the contents of `target` anew.
  };

  Kind kind = Kind::write;
  /// The first epoch that sees the step.
  Epoch epoch{};
  Epoch target{};
  Layer layer;
  /// How far a revert has come through the dead table, or an undo to a base through the head.
  Epoch next_death{};
  WindowId next_window{};
  UnknownFields unknown;
};

/// A stretch of the dead table that may hold versions which no snapshot needs any more.
struct Sweep {
  Epoch next_death{};
  WindowId next_window{};
  Epoch last_death{};
};

struct Origin {
  VolumeId volume{};
  Epoch epoch{};

  bool operator==(const Origin&) const = default;
};

/// A clone is copying what it inherits. See store/epoch/inheritance.h.
struct Split {
  /// What this more distant origin shows is not copied, and it becomes the clone's origin.
  std::optional<Origin> floor;
  WindowId next_window{};
  /// Why it has stopped. This is not stored, so the next start tries again.
  std::string failure;
  UnknownFields unknown;
};

struct Snapshot {
  enum class State : std::uint8_t {
    kept,
    closed,    ///< The newest epoch that a flush-only commit closed. It can still be committed.
    released,  ///< Dropped. It stays, unseen, while a reader, a clone or a step needs it.
  };

  State state = State::kept;
  std::string label;
  WallTime time{};
  std::uint64_t nonce = 0;
  /// As in Round.
  bool is_transient = false;
  bool is_protected = false;
  /// Stands for the clones that a released snapshot had when it was last swept for them.
  std::uint64_t swept_for = 0;
  std::size_t readers = 0;
  UnknownFields unknown;
};

/// See store/leases.h.
struct EpochLease {
  LeaseId id{};
  std::uint64_t goal = 0;
  std::string resume_token;
  /// The volumes that the commit removes.
  std::set<VolumeId> leaving;
  UnknownFields unknown;
};

struct Volume;

struct Shard {
  ShardId id{};
  std::string name;
  Epoch hce{};
  Epoch staging{1};
  /// The newest epoch up to staging that has changed anything; at most the HCE if none has since.
  Epoch last_change{};
  Settings settings;
  std::map<Epoch, Snapshot> snapshots;
  std::map<std::string, Epoch, std::less<>> labels;
  /// Holds every released snapshot, and maybe some that have gone or been committed since.
  std::set<Epoch> released;
  /// Removed ones too, while snapshots hold them.
  std::vector<Volume*> volumes;
  std::optional<EpochLease> lease;
  std::map<std::string, Note> notes;
  GroupState group;
  /// As in ShardInfo. Empty unless it was renamed while it was in a group.
  std::string member_name;
  /// As in ShardInfo. It is not stored.
  std::uint64_t skipped_commits = 0;
  UnknownFields unknown;

  /// What stands for staging in the eyes of all but the holder of a lease.
  [[nodiscard]] Epoch shown() const { return lease ? hce : staging; }
  /// Null unless the epoch is a snapshot that users can see.
  [[nodiscard]] const Snapshot* kept(Epoch epoch) const;
  [[nodiscard]] std::vector<Volume*> live_volumes() const;
  [[nodiscard]] std::set<Epoch> intent_logs() const;
  /// The epochs that thinning spares, for a note, a group or an import. Some may be dropped.
  [[nodiscard]] std::set<Epoch> held_snapshots() const;
  /// True for a released snapshot that only clones can ever read again.
  [[nodiscard]] bool is_only_for_clones(Epoch epoch) const;
  [[nodiscard]] bool has_round_to_snapshot(Epoch epoch) const {
    return group.round && group.round->makes_snapshot() && group.round->epoch == epoch;
  }
  [[nodiscard]] bool has_batch_up_to(Epoch epoch) const {
    return group.round && group.round->is_batch() && group.round->epoch <= epoch;
  }
};

struct Volume {
  VolumeId id{};
  Shard* shard = nullptr;
  std::string name;
  /// The volume is part of the epochs [created, removed).
  Epoch created{};
  Epoch removed = kForever;
  /// Each size holds from its epoch on.
  std::map<Epoch, std::uint64_t> sizes;
  /// So does each of these. True means incomplete: an import had begun and not finished.
  std::map<Epoch, bool> import_marks;
  Settings settings;
  /// Change it only with Catalog::set_origin().
  std::optional<Origin> origin;
  /// The volumes whose origin this is, removed ones too.
  std::vector<Volume*> clones;
  std::optional<Split> split;
  /// A split began before its first commit. Versions born in epoch 0 are then what it started with.
  bool has_base = false;
  /// A reset has removed it, and put another in its place.
  bool was_reset = false;
  Lineage lineage;
  /// Snapshots before this one may hold a copy of a volume of another lineage.
  Epoch lineage_since{};
  /// The ids of the writers that may not come back, oldest first.
  std::vector<std::uint64_t> evicted;
  /// These four are not stored: who wrote last, who was last let in while it was exclusive, how
  /// often that has changed, and until when no refusal is logged.
  std::optional<WriterIdentity> last_writer;
  std::optional<std::uint64_t> last_holder;
  std::uint64_t handovers = 0;
  Instant quiet_until{};
  /// Ascending by epoch. Shared with the work in progress, which an abort may overtake.
  std::deque<std::shared_ptr<Step>> steps;
  std::deque<Sweep> sweeps;
  /// How many aborts, shrinks and imports have taken writes back.
  std::uint64_t resets = 0;
  /// Raised whenever what staging or a future epoch shows may have changed.
  std::uint64_t revision = 0;
  UnknownFields unknown;

  [[nodiscard]] bool is_live() const { return removed == kForever; }
  [[nodiscard]] bool exists_at(Epoch epoch) const { return created <= epoch && epoch < removed; }
  [[nodiscard]] std::uint64_t size_at(Epoch epoch) const;
  [[nodiscard]] std::uint64_t size() const { return sizes.rbegin()->second; }
  /// True while an abort would, or one that is unfinished does, return it to how it was created.
  [[nodiscard]] bool may_return_to_start() const;
  [[nodiscard]] bool has_step_back() const;
  /// True if a snapshot that has not been released holds it in one of the epochs [first, end).
  [[nodiscard]] bool is_in_snapshot(Epoch first = {}, Epoch end = kForever) const;
  /// True if some snapshot, or an abort, can read a version that is visible in the epochs [birth,
  /// death).
  [[nodiscard]] bool is_pinned(Epoch birth, Epoch death) const;
  [[nodiscard]] Step* write_step(Epoch epoch) const;
};

/// The rows of an aborted layer or a removed volume, which wait to be deleted.
struct Garbage {
  OwnerId owner{};
  /// Whose chunks they point to, for the cleaner.
  VolumeId volume{};
};

/// How far a scheduled scrub has come through the versions, in the order of VersionScan.
using ScrubPosition = std::tuple<std::uint64_t, OwnerId, WindowId>;

struct ScrubProgress {
  ScrubTotals totals;
  /// Nothing until the index has been verified.
  std::optional<ScrubPosition> position;
};

struct Catalog {
  std::map<ShardId, Shard> shards;
  std::map<VolumeId, Volume> volumes;
  std::deque<Garbage> garbage;
  /// Volumes and shards take their ids from one count, layers from another.
  std::uint64_t next_id = 1;
  OwnerId next_layer = kFirstLayerId;
  Settings settings;
  WallTime formatted{};
  std::optional<ScrubTotals> last_scrub;
  std::optional<ScrubProgress> scrub;
  /// How many entries the journal has ever had: other ones, and routine ones.
  std::array<std::uint64_t, 2> journal_counts{};
  UnknownFields unknown;

  /// The newest rows of the journal, until a checkpoint has put them into the index.
  std::deque<std::pair<Key, Blob>> recent_journal;

  /// The rest follows from the above.
  std::map<std::string, Volume*, std::less<>> live_volumes;
  std::map<std::string, Shard*, std::less<>> live_shards;
  std::size_t kept_snapshots = 0;
  /// The volumes that may have steps or sweeps.
  std::set<VolumeId> busy;
  /// The shards that may have released snapshots or removed volumes.
  std::set<ShardId> recyclable;
  /// Holds every volume that has a split, and maybe some that have gone or have none any more.
  std::set<VolumeId> splitting;

  [[nodiscard]] Volume* find(VolumeId id);
  [[nodiscard]] const Volume* find(VolumeId id) const;
  [[nodiscard]] Shard* find(ShardId id);
  [[nodiscard]] const Shard* find(ShardId id) const;
  /// A clone is as incomplete as its origin, until it has a mark of its own.
  [[nodiscard]] bool is_incomplete_at(const Volume& volume, Epoch epoch) const;

  /// Null unless the volume is a clone.
  [[nodiscard]] const Volume* origin_of(const Volume& volume) const {
    return volume.origin ? &volumes.at(volume.origin->volume) : nullptr;
  }
  void set_origin(Volume& volume, std::optional<Origin> origin);
  /// Call when the clone may have stopped needing some of its origin.
  void recycle_origin_of(const Volume& volume);
  /// Queues a sweep of the versions that died in the epochs [first, last].
  void add_sweep(Volume& volume, Epoch first, Epoch last);

  /// Adds the extent to the layer of the epoch that is its birth.
  void record_write(Volume& volume, const Extent& extent);
  /// Hands the rows of the steps of the epochs [first, last] to the garbage, and forgets the steps.
  void drop_steps(Volume& volume, Epoch first, Epoch last = kForever);
};

/// For a volume that was made without one. Its copies get the same.
[[nodiscard]] std::uint64_t lineage_of_name(std::string_view name);

// The catalog as one row of the index. Tables of recent writes are no part of it.
[[nodiscard]] Blob encode_catalog(const Catalog& catalog);
/// Fills an empty catalog. Every layer is taken to have rows.
[[nodiscard]] Result<> decode_catalog(Bytes row, Catalog& catalog);

}  // namespace varve
