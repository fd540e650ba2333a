// What a store says about itself.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "iouring/executor.h"
#include "store/api/options.h"

namespace varve {

struct HalfInfo {
  enum class State : std::uint8_t { current, syncing, missing, failed };
  std::string path;
  State state = State::current;
};

/// The store that another store was once a part or a copy of.
struct Parent {
  enum class Relation : std::uint8_t { copied, detached };

  Relation relation = Relation::copied;
  /// A long one lacks its start.
  std::string path;
  /// When the two last held the same. Zero if that is not known.
  WallTime since{};

  bool operator==(const Parent&) const = default;
};

struct ScrubTotals {
  /// When the scrub ended; for one that is under way, when it began.
  WallTime time{};
  std::uint64_t checked_bytes = 0;
  std::uint64_t damage_found = 0;
  std::uint64_t damage_repaired = 0;
};

struct StoreInfo {
  std::string id;  ///< 32 hexadecimal digits.
  std::uint64_t size_bytes = 0;
  std::uint64_t segment_bytes = 0;
  /// Live data and index, not garbage. Writes that have not reached the index count in full.
  std::uint64_t used_bytes = 0;
  std::uint64_t index_bytes = 0;
  /// What writes can still add. The rest of the store is the reserve.
  std::uint64_t free_bytes = 0;
  /// Since the store was opened, to one half.
  std::uint64_t device_bytes_written = 0;
  std::uint64_t checksum_errors = 0;
  /// Also since then: the segments that the cleaner has worked on, and the live bytes that left
  /// them.
  std::uint64_t cleaned_segments = 0;
  std::uint64_t cleaned_bytes = 0;
  std::uint64_t tidied_bytes = 0;
  /// What is dead, but not free until the cleaner has been there.
  std::uint64_t garbage_bytes = 0;
  /// True while space is still being reclaimed, or logs flattened, in the background.
  bool reclaiming = false;
  /// Why the store takes no writes after a failure; empty when all is well.
  std::string failure;
  std::vector<HalfInfo> halves;
  std::optional<Parent> parent;
  /// The version of the format that the store has on disk now.
  std::uint32_t format = 0;
  Settings settings;
  /// Zero if that is not known.
  WallTime formatted{};
  std::optional<ScrubTotals> last_scrub;
  /// A scheduled scrub that has begun and not ended.
  std::optional<ScrubTotals> current_scrub;
  /// Set aside for reservations, and so neither used nor free.
  std::uint64_t reserved_bytes = 0;
};

struct SplitProgress {
  /// How much of the volume, from its start, no longer needs the origin.
  std::uint64_t done_bytes = 0;
  /// Why it does not go on; empty while it does.
  std::string obstacle;
};

struct VolumeInfo {
  std::string name;
  std::string shard;
  std::uint64_t size_bytes = 0;
  Settings settings;
  /// `volume@epoch` for a clone, else empty. It ends with ` (removed)` if another volume has taken
  /// that name.
  std::string origin;
  /// Open Disks on any export of the volume.
  std::size_t clients = 0;
  /// An import into it had begun, and not finished.
  bool is_incomplete = false;
  /// That import is still running.
  bool is_importing = false;
  VolumeId id{};
  Lineage lineage;
  /// Some snapshot holds it, or has held it.
  bool is_committed = false;
  /// For a clone.
  std::optional<SnapshotOfLineage> origin_snapshot;
  std::string origin_shard;
  std::optional<SplitProgress> split;
  /// Only after Store::measure(): what staging, intent logs and snapshots hold, without the origin.
  std::optional<std::uint64_t> used_bytes;
  /// What its reservation keeps from other volumes, beyond what it uses.
  std::uint64_t set_aside_bytes = 0;
  /// The client that has an exclusive volume, or empty; and how many have been evicted.
  std::string writer;
  std::uint64_t evicted = 0;
  /// In the last whole second. Only a server fills this in, and only where there is a limit.
  RateLimits load;
};

/// The space of a volume that has been removed, or of a volume's dropped snapshots.
struct PinnedSpace {
  std::string name;
  bool is_removed = false;
  std::uint64_t bytes = 0;
  /// The volumes that are clones of it, or of those snapshots.
  std::vector<std::string> clones;
};

[[nodiscard]] inline std::uint64_t total_bytes_of(const std::vector<PinnedSpace>& pinned) {
  std::uint64_t bytes = 0;
  for (const PinnedSpace& part : pinned) bytes += part.bytes;
  return bytes;
}

/// What a command that deletes snapshots or a volume will do.
struct Forecast {
  std::vector<Epoch> dropped;
  /// In its range, but protected.
  std::vector<Epoch> spared;
  /// Leaves out what an origin gives up while it still has clones.
  std::uint64_t freed_bytes = 0;
  /// The volumes that depend on what goes, and the clients that still read it.
  std::vector<std::string> clones;
  std::uint64_t readers = 0;
};

struct JournalEntry {
  /// Rises with each entry.
  std::uint64_t number = 0;
  WallTime time{};
  Actor actor;
  std::string command;
  /// What the command was about, if anything. A shard's command has no volume.
  ShardId shard{};
  VolumeId volume{};
  /// Of all the volumes and shards that it concerned, as they were then.
  std::vector<std::string> names;
};

/// Tells a client that comes back whether an export goes on from where it left it.
struct Continuity {
  /// These three say what the export is. The nonce is zero unless it is a snapshot.
  std::string store;
  VolumeId volume{};
  std::uint64_t nonce = 0;
  /// Rises with each start, so a lower one is an older copy of the store.
  std::uint64_t incarnation = 0;
  /// Acknowledged writes may be gone if either has changed: by a crash, or by an abort, a shrink or
  /// an import.
  std::uint64_t crashes = 0;
  std::uint64_t resets = 0;
  /// How often an exclusive volume has gone to another writer, within this incarnation.
  std::uint64_t handovers = 0;
};

/// What Disk::read_bundle() found.
struct BundleRead {
  std::size_t bundle_bytes = 0;
  /// A hole beyond the last range, which a reader may skip. Often empty.
  Range hole_ahead;
  Packing packing;
};

struct SnapshotInfo {
  Epoch epoch{};
  std::string label;
  WallTime time{};
  /// Tells it from any other snapshot that has the same number. A copy has the same.
  std::uint64_t nonce = 0;
  /// True if thinning spares it, for a note, a group or an unfinished import.
  bool is_held = false;
  bool is_protected = false;
};

struct ShardInfo {
  std::string name;
  Epoch hce{};
  Epoch staging{};
  /// True if anything was written, created, resized or rolled back since the HCE.
  bool changed = false;
  Settings settings;
  std::vector<std::string> volumes;
  std::vector<Epoch> intent_logs;       ///< Ascending.
  std::vector<SnapshotInfo> snapshots;  ///< Ascending.
  /// What the holder of a lease has done so far shows in no other field.
  bool is_leased = false;
  /// The epoch of an unfinished group command, or zero; and whether that is a batch, or else an
  /// abort or a rollback.
  Epoch round_epoch{};
  bool has_batch = false;
  bool is_about_to_discard = false;
  ShardId id{};
  /// That of the HCE, or zero.
  std::uint64_t nonce = 0;
  /// The name by which its groups know it, which a rename does not change.
  std::string member_name;
  /// The timed commits that a reservation has prevented since the store was opened.
  std::uint64_t skipped_commits = 0;
};

/// Holes count as nothing, and so does what a clone still shares with its origin.
struct Usage {
  std::uint64_t logical_bytes = 0;
  std::uint64_t stored_bytes = 0;
};

struct EpochUsage {
  Epoch epoch{};
  Usage usage;
  /// For a snapshot: the stored bytes that dropping it would free.
  std::uint64_t unique_bytes = 0;
  /// And the volumes that are clones of it.
  std::vector<std::string> clones;
};

struct UsageReport {
  Usage staging;
  std::vector<EpochUsage> snapshots;    ///< Ascending.
  std::vector<EpochUsage> intent_logs;  ///< Ascending.
};

/// A run of a volume. `zero` means that it is a hole, and reads as zeroes.
struct Run {
  Range range;
  bool zero = false;

  bool operator==(const Run&) const = default;
};

/// The first part of an answer about a range: it is complete up to `end`.
struct RunList {
  std::vector<Run> runs;  ///< Ascending. Neighbours that are alike are joined.
  std::uint64_t end = 0;  ///< Always past the start of a range that is not empty.
};

struct Damage {
  /// What is wrong, for a person.
  std::string what;
  /// Empty when no volume's data is hurt, as with a superblock or one replica of an index page.
  std::string volume;
  Range range;
  /// The snapshots, the staging epoch and the intent logs that hold the range.
  std::vector<Epoch> epochs;
  bool repaired = false;
};

struct CheckReport {
  std::uint64_t checked_bytes = 0;
  std::uint64_t damage_found = 0;
  std::uint64_t damage_repaired = 0;
  /// The first thousand findings.
  std::vector<Damage> damage;
};

}  // namespace varve
