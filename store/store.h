// A store, as its callers see it. Everything runs on the thread of one Executor.
//
// Calls may overlap. Every command that changes something is durable when it returns, and changes
// nothing when it is refused. Where a call takes `name`, that is a volume or else a shard.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "iouring/device.h"
#include "iouring/executor.h"
#include "iouring/signal.h"
#include "store/api/names.h"
#include "store/api/options.h"
#include "store/api/reports.h"
#include "store/disk.h"
#include "store/leases.h"
#include "store/rounds.h"

namespace varve {

class Store {
 public:
  /// Writes an empty store over whatever `device` holds.
  static Task<Result<>> format(Executor& executor, Device& device, FormatOptions options);
  /// True if any superblock, even a damaged one, is on the device.
  static Task<Result<bool>> is_present(Device& device);

  /// Reads the store and replays its log in memory. Writes nothing: until start() the store is
  /// read-only. Call close() before destroying it.
  static Task<Result<std::unique_ptr<Store>>> open(Executor& executor,
                                                   std::unique_ptr<Device> device,
                                                   OpenOptions options);
  explicit Store(std::unique_ptr<Engine> engine);
  ~Store();

  /// Makes the recovered state durable, and begins to take writes and to work in the background.
  /// If that fails the store can still be read.
  Task<Result<>> start();
  /// In place of start(). The cause is logged, and given to whoever tries to write.
  void refuse_writes(const std::string& cause);
  /// Makes every write durable and stops. No call may be in flight, and no Disk open.
  /// Background work that is left goes on after the next start().
  Task<Result<>> close();

  /// True if await_idle() would have nothing to do.
  [[nodiscard]] bool is_idle() const;
  /// Waits until the writes and commands so far have reached the index and their garbage is
  /// accounted for, so that info() and usage() are exact, but no longer than `timeout`.
  Task<Result<>> await_idle(Duration timeout);

  [[nodiscard]] Result<std::unique_ptr<Disk>> attach(const ExportName& name);

  [[nodiscard]] StoreInfo info() const;
  /// Both are sorted by name.
  [[nodiscard]] std::vector<VolumeInfo> volumes() const;
  [[nodiscard]] std::vector<std::string> shard_names() const;
  [[nodiscard]] Result<ShardInfo> shard(const std::string& name) const;
  /// The same without the snapshots, so that the cost does not grow with them.
  [[nodiscard]] Result<ShardInfo> shard_summary(const std::string& name) const;
  /// The volumes that a snapshot of a shard holds, with their sizes at the time.
  [[nodiscard]] Result<std::vector<VolumeInfo>> volumes_at(const ExportName& snapshot) const;
  /// The epoch that an export name, with a volume or a shard in it, stands for now.
  [[nodiscard]] Result<Epoch> epoch_of(const ExportName& name) const;
  /// Of one volume, or summed over a shard.
  Task<Result<UsageReport>> usage(std::string name);

  Task<Result<>> create(CreateOptions options);
  /// The clone gets a shard of its own name, unless `shard` names another.
  Task<Result<>> clone(ExportName snapshot, std::string new_name, std::string shard);
  /// Snapshots keep a removed volume for as long as its shard has others; the last volume takes
  /// the shard and its snapshots along. That, and disconnecting clients, needs `force`.
  Task<Result<>> remove(std::string name, bool force);
  /// Shrinking discards the tail and disconnects writers, and needs `force`.
  Task<Result<>> resize(std::string name, std::uint64_t size_bytes, bool force);
  Task<Result<>> grow(std::uint64_t store_bytes);
  /// Changes the settings that `settings` has values for. Those of a volume go to the named one, or
  /// to every volume of the named shard. `marks_complete` takes away a volume's mark of an import
  /// that did not finish.
  Task<Result<>> set(std::string name, Settings settings, bool marks_complete = false);

  /// Returns the epoch that was closed.
  Task<Result<Epoch>> commit(std::string name, CommitOptions options);
  Task<Result<>> flush(std::string name, std::optional<Epoch> epoch);
  Task<Result<>> abort(std::string name, std::optional<Epoch> epoch, bool force);
  Task<Result<>> rollback(std::string name, std::optional<Epoch> to, bool force);
  Task<Result<>> slip(std::string name, Epoch before);
  Task<Result<>> drop(ExportName snapshot);

  /// Replaces the shard's note with that key.
  Task<Result<>> note(std::string name, std::string key, Note note);
  [[nodiscard]] Leases leases() { return Leases(*engine_); }
  [[nodiscard]] Rounds rounds(std::string name) { return {*engine_, std::move(name)}; }
  /// Notified after each command, and by whoever wants to end a wait of their own.
  [[nodiscard]] Signal& commanded();

  /// Verifies everything, accounting included, while the store goes on serving.
  Task<Result<CheckReport>> check(CheckOptions options);

  /// Copies the store to `device`, over whatever that holds, and returns when it is a full mirror.
  Task<Result<>> attach_mirror(std::unique_ptr<Device> device);
  /// A whole half is left as a store of its own, with every write that was acknowledged before.
  Task<Result<>> detach_mirror(std::string path);
  /// True if `device` is this store's missing or failed half, and holds nothing that this lacks.
  Task<bool> is_stale_half(Device& device) const;

 private:
  std::unique_ptr<Engine> engine_;
};

}  // namespace varve
