// The epoch rules in their plainest form: every snapshot is a full copy, and nothing is deferred.
#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>

#include "tests/sim/model/command.h"
#include "tests/sim/model/layer.h"

namespace varve::sim {

inline constexpr Epoch kLastEpoch{~std::uint64_t{0}};

/// A writable export.
struct Target {
  std::string volume;
  /// None follows staging.
  std::optional<Epoch> epoch;
  /// As in ExportName. A batch's writer reads staging.
  LeaseId lease{};
  BatchWriterId batch_writer{};

  /// True if writes may go to an intent log.
  [[nodiscard]] bool writes_ahead() const { return epoch || batch_writer != BatchWriterId{}; }
  [[nodiscard]] ExportName export_name() const;
  bool operator==(const Target&) const = default;
};

enum class Verdict : std::uint8_t {
  accepted,
  refused,
  either  ///< The rules, or what is known of the state, allow both.
};

struct Model {
  struct ImportMark {
    bool is_incomplete = false;
    /// Zero if the volume has always been so.
    Epoch since{};
  };
  struct Version {
    std::uint64_t size = 0;
    Layer data;
    ImportMark mark;
  };
  /// A shard's volumes at one point in time.
  using Image = std::map<std::string, Version>;

  struct Volume {
    std::string shard;
    Settings settings;
    std::optional<Epoch> origin;
    /// What an abort returns to before the first commit.
    Layer initial;
    Version staging;
    std::map<Epoch, Layer> logs;
    /// The mark of `initial`, and the one with which the staging epoch began.
    ImportMark initial_mark;
    ImportMark inherited_mark;
    /// A split has begun, so the origin may be gone by now.
    bool is_splitting = false;
  };

  struct Snapshot {
    std::string label;
    Image image;
    /// Zero where the store chose it.
    std::uint64_t nonce = 0;
    bool is_transient = false;
    bool is_protected = false;
  };

  struct Lease {
    /// Zero if a crash took the reply that named it.
    LeaseId id{};
    /// The holder before, who must be shut out.
    LeaseId former{};
    std::uint64_t goal = 0;
    std::string resume_token;
    std::set<std::string> leaving;
  };

  struct Shard {
    Epoch hce{0};
    Epoch staging{1};
    std::map<Epoch, Snapshot> snapshots;
    /// The epoch before staging, if a flush-only commit closed it.
    Image closed;
    /// Logs that only a removed volume wrote to. They may still be listed.
    std::set<Epoch> orphan_logs;
    Settings settings;
    /// True if nothing at all was done to the shard since it was committed.
    bool is_untouched = false;
    std::optional<Lease> lease;
    /// The snapshot that each note is about.
    std::map<std::string, Epoch> notes;
    std::optional<Round> round;
    /// What a plain round will commit.
    Image prepared;
    /// By the description of their members.
    std::map<std::string, Group> groups;
    RoundId last_batch{};
    /// What a rewind can bring back.
    std::map<std::string, Volume> removed;
    /// No clone rests on a later snapshot.
    Epoch newest_origin{};
    /// No volume was reset in a later epoch.
    Epoch reset_in{};

    /// Empty before the first commit.
    [[nodiscard]] const Image& hce_image() const;
    [[nodiscard]] bool protects_after(Epoch epoch) const;
    /// True if a snapshot or a closed epoch has a volume of that name.
    [[nodiscard]] bool knows(const std::string& name) const;
    [[nodiscard]] bool has_batch_up_to(Epoch epoch) const {
      return round && round->is_batch() && round->epoch <= epoch;
    }
  };

  /// `name` is a volume or else a shard. Empty if it is neither.
  [[nodiscard]] std::string shard_name(const std::string& name) const;
  [[nodiscard]] const Shard& shard(const std::string& name) const;
  [[nodiscard]] std::vector<std::string> volumes_in(const std::string& shard_name) const;
  /// The epochs that a note, a group or an unfinished import holds.
  [[nodiscard]] std::set<Epoch> held_in(const std::string& shard_name) const;
  /// The kept snapshot that a clone, a drop or a rollback names.
  [[nodiscard]] std::optional<Epoch> snapshot_for(const Command& command) const;
  /// Null if `name` is not leased, or unknown.
  [[nodiscard]] const Lease* lease_on(const std::string& name) const;
  /// The way to write to a volume's staging epoch, unless a holder who is not known has it.
  [[nodiscard]] std::optional<Target> staging_of(const std::string& volume) const;
  [[nodiscard]] bool is_open(const Target& target) const;
  /// What `target` reads as in `range`.
  [[nodiscard]] Layer view(const Target& target, Range range = kEverything) const;
  /// Where a write to an open target goes.
  [[nodiscard]] Layer& layer(const Target& target);

  /// Leaves connected clients out of account; see disconnects().
  [[nodiscard]] Verdict judge(const Command& command) const;
  /// True if `command` takes `target` away from its clients, and so needs force.
  [[nodiscard]] bool disconnects(const Command& command, const Target& target) const;
  /// Taking a lease for another goal first aborts the old one, and a crash may come between.
  [[nodiscard]] std::optional<Command> abort_before(const Command& command) const;
  /// For a command that was not refused.
  void apply(const Command& command);
  /// Afterwards allows the contents of both. The two must have the same volumes and epochs.
  void merge(const Model& other);

  std::uint64_t store_bytes = 0;
  Settings settings{kScrubEvery, kUsualScrubInterval};
  std::map<std::string, Volume> volumes;
  std::map<std::string, Shard> shards;
};

}  // namespace varve::sim
