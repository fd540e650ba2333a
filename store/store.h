// A store, as its callers see it. Everything runs on the thread of one Executor.
//
// Calls may overlap. Every command that changes something is durable when it returns, and changes
// nothing when it is refused. Where a call takes `name`, that is a volume or else a shard.
#pragma once

#include <memory>
#include <optional>
#include <set>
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
  /// The same store, whose commands the journal credits to `actor`.
  [[nodiscard]] Store acting_for(Actor actor) const;
  [[nodiscard]] const Actor& actor() const { return actor_; }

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

  /// Has the caches leave this much of the store's memory to the caller.
  void lend_memory(std::uint64_t bytes);

  [[nodiscard]] Result<std::unique_ptr<Disk>> attach(ExportName name);

  [[nodiscard]] StoreInfo info() const;
  /// Both are sorted by name.
  [[nodiscard]] std::vector<VolumeInfo> volumes() const;
  [[nodiscard]] std::vector<std::string> shard_names() const;
  /// As staging has it. By its id, a removed volume is found too while snapshots hold it.
  [[nodiscard]] Result<VolumeInfo> volume(const std::string& name) const;
  [[nodiscard]] Result<VolumeInfo> volume(VolumeId id) const;
  [[nodiscard]] Result<ShardInfo> shard(const std::string& name) const;
  /// The same without the snapshots, so that the cost does not grow with them.
  [[nodiscard]] Result<ShardInfo> shard_summary(const std::string& name) const;
  /// Fails once the shard has no volume left, even if another has taken its name.
  [[nodiscard]] Result<ShardInfo> shard_summary(ShardId id) const;
  /// The names of a shard's volumes, with the removed ones that its snapshots hold. Empty if there
  /// is no such shard.
  [[nodiscard]] std::vector<std::string> volumes_of_shard(const std::string& name) const;
  /// Of all volumes and shards, even the removed ones that still hold data.
  [[nodiscard]] std::set<std::string> all_names() const;
  /// The volumes that a snapshot of a shard holds, with their sizes at the time.
  [[nodiscard]] Result<std::vector<VolumeInfo>> volumes_at(const ExportName& snapshot) const;
  /// The epoch that an export name, with a volume or a shard in it, stands for now.
  [[nodiscard]] Result<Epoch> epoch_of(const ExportName& name) const;
  /// Of one volume, or summed over a shard.
  Task<Result<UsageReport>> usage(std::string name);
  /// Fills in `used_bytes`, unless damage is in the way.
  Task<> measure(std::span<VolumeInfo> volumes);
  /// With the volumes' `used_bytes` and the index, this makes up what an idle store uses.
  Task<std::vector<PinnedSpace>> pinned_space();
  /// The oldest `most` entries from the number `from` on. With a name, those that concern whatever
  /// has that name now, or had it then.
  Task<Result<std::vector<JournalEntry>>> journal(std::string name, std::uint64_t from,
                                                  std::size_t most);

  Task<Result<>> create(CreateOptions options);
  /// The clone gets a shard of its own name, unless `shard` names another.
  Task<Result<>> clone(ExportName snapshot, std::string new_name, std::string shard,
                       Settings settings = {});
  /// A shard that has the volume's name gets the new one too.
  Task<Result<>> rename(std::string name, std::string new_name);
  /// For a copy: gives it the name, the shard's name and the lineage that its original has.
  Task<Result<>> follow(std::string name, CreateOptions original);
  /// Replaces the volume with a clone of the snapshot that has its name and settings. Its snapshots
  /// go as in remove(). Discarding any writes or snapshots needs `force`.
  Task<Result<>> reset(std::string name, ExportName snapshot, bool force);
  /// Begins to copy what a clone shares with its origin. Fails with Errc::no_space if that would
  /// not fit. The clone's VolumeInfo shows the progress, and has no origin at the end.
  Task<Result<>> split(std::string name);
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
  /// Disconnects the writer of an exclusive volume, or else its last one, and keeps it from coming
  /// back. Gives who that was, or nothing.
  Task<Result<std::string>> evict(std::string name);
  /// Lets the volume's evicted writers come back.
  Task<Result<>> readmit(std::string name);
  /// The same as set() for the settings of the store.
  Task<Result<>> configure(Settings settings);

  /// Returns the epoch that was closed.
  Task<Result<Epoch>> commit(std::string name, CommitOptions options);
  Task<Result<>> flush(std::string name, std::optional<Epoch> epoch);
  Task<Result<>> abort(std::string name, std::optional<Epoch> epoch, bool force);
  Task<Result<>> rollback(std::string name, std::optional<Epoch> to, bool force);
  /// Both spare protected snapshots, except that dropping one alone is refused.
  Task<Result<>> slip(std::string name, Epoch before);
  Task<Result<>> drop(ExportName snapshot, std::optional<Epoch> through = {});
  /// Makes the snapshot the HCE again. All that is later goes, and its clients are disconnected.
  /// With a nonce in the name, the snapshot must have that, and likewise the HCE `hce_nonce`.
  Task<Result<>> rewind(ExportName snapshot, std::optional<std::uint64_t> hce_nonce = {});
  /// An empty label takes the snapshot's away.
  Task<Result<>> label(ExportName snapshot, std::string label, bool moves);
  Task<Result<>> protect(ExportName snapshot, bool is_protected);

  /// What those commands would do now, or why they would be refused. They wait up to `timeout` for
  /// the writes that they depend on to reach the index.
  Task<Result<Forecast>> forecast_slip(std::string name, Epoch before, Duration timeout);
  Task<Result<Forecast>> forecast_drop(ExportName snapshot, std::optional<Epoch> through,
                                       Duration timeout);
  Task<Result<Forecast>> forecast_remove(std::string name, bool force, Duration timeout);
  /// The same for the snapshots that a keep rule would drop.
  Task<Result<Forecast>> forecast_thinning(std::string name, KeepRule rule, Duration timeout);

  /// Replaces the shard's note with that key.
  Task<Result<>> note(std::string name, std::string key, Note note);
  [[nodiscard]] Leases leases() { return {*engine_, actor_}; }
  [[nodiscard]] Rounds rounds(std::string name) const {
    return {*engine_, actor_, std::move(name)};
  }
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
  /// For the journal, after a change that is no command.
  Task<> remark(std::string text);

  std::shared_ptr<Engine> engine_;
  Actor actor_;
};

}  // namespace varve
