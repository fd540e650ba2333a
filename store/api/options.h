// The arguments of Store's calls.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "iouring/device.h"
#include "store/api/settings.h"

namespace varve {

struct FormatOptions {
  /// Zero means the whole device. A smaller device is grown.
  std::uint64_t size_bytes = 0;
  /// Zero picks one by the size. Otherwise a power of two from 256 KiB to 256 MiB, and then the
  /// store may be as small as 32 segments.
  std::uint64_t segment_bytes = 0;
  Actor actor;
};

enum class Severity : std::uint8_t { info, warning, error };
/// Takes one line about something that an administrator should know.
using EventSink = std::function<void(Severity, const std::string&)>;

struct OpenOptions {
  /// Bounds the index cache, the tables of recent writes and the log's buffers.
  std::uint64_t memory_bytes = 192 * kMiB;
  /// Opens the other half of a mirrored store, by the name that its Device gave.
  std::function<Result<std::unique_ptr<Device>>(const std::string&)> open_half;
  /// The same, but only to look at something that another process may have: it takes no lock.
  std::function<Result<std::unique_ptr<Device>>(const std::string&)> peek_half;
  /// The names of the disks, and of the files in these folders, that may have this fingerprint.
  std::function<std::vector<std::string>(const Fingerprint&, const std::vector<std::string>&)>
      find_halves;
  /// Two halves that were each written without the other are refused, unless this is true of the
  /// other's name. It then counts as missing.
  std::function<bool(const std::string&)> is_unwanted;
  EventSink report;
  /// A log that is damaged past repair leaves the store read-only, as it was before the damage.
  /// With this the store starts from there, and the later writes are given up.
  bool accept_log_loss = false;
};

/// Names one volume in one snapshot, in any store that has a copy of it.
struct SnapshotOfLineage {
  std::uint64_t lineage = 0;
  Epoch epoch{};
  std::uint64_t nonce = 0;

  bool operator==(const SnapshotOfLineage&) const = default;
};

struct CreateOptions {
  std::string name;
  std::uint64_t size_bytes = 0;
  /// Empty means a shard of the volume's name. A missing shard is made.
  std::string shard;
  Settings settings;
  /// Marks the volume from its start, for an import that is to fill it.
  bool is_incomplete = false;
  /// These two are for a copy of another store's volume.
  Lineage lineage;
  /// It becomes a clone if this store has that snapshot.
  std::optional<SnapshotOfLineage> origin;
  /// If it is set, it must accept the name of that origin.
  std::function<bool(const std::string&)> may_clone;
};

struct CommitOptions {
  /// Staging by default.
  std::optional<Epoch> epoch;
  std::string label;
  bool flush_only = false;
  /// Takes the label from the snapshot that has it.
  bool moves_label = false;
};

struct CheckOptions {
  bool repair = false;
  /// A scrub that goes on where the last such one was stopped, even before a restart.
  bool is_scheduled = false;
  /// Called now and then with the bytes done and the bytes in all. Returning false ends the check.
  std::function<bool(std::uint64_t, std::uint64_t)> progress;
};

}  // namespace varve
