// A store's one device, or the two halves of its mirror, as a single device that publishes
// superblocks.
//
// Invariants:
// - Every write goes to every half that is present.
// - A half that misses a write is recorded as stale before anything more is reported durable.
// - A half whose file is deleted counts as missing a write.
// - A write that the host refuses for lack of space has not failed: it waits, and is made again.
// - When the last trusted half fails a write or a sync, every later write and sync fails too.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "iouring/mutex.h"
#include "store/api/options.h"
#include "store/api/reports.h"
#include "store/media/assembly.h"
#include "store/media/full_host.h"

namespace varve {

class Media {
 public:
  Media(Executor& executor, Assembly assembly, EventSink report);

  /// The superblock that was found, or last published.
  [[nodiscard]] const Superblock& superblock() const { return superblock_; }
  [[nodiscard]] const Geometry& geometry() const { return superblock_.geometry; }
  [[nodiscard]] const std::vector<Half>& halves() const { return halves_; }
  [[nodiscard]] std::vector<HalfInfo> describe_halves() const;
  [[nodiscard]] std::uint64_t bytes_written() const { return bytes_written_; }
  [[nodiscard]] bool is_thin() const;
  /// What holds for any half that is present.
  [[nodiscard]] DeviceTraits traits() const;
  [[nodiscard]] FullHost& full_host() { return full_host_; }
  [[nodiscard]] const FullHost& full_host() const { return full_host_; }
  /// Unless this is set, a write soon fails if the host has no room for it.
  void set_waits_for_room(bool waits) { waits_for_room_ = waits; }

  /// The halves that may be read. There is always one.
  [[nodiscard]] std::vector<std::shared_ptr<Device>> trusted() const;
  [[nodiscard]] const std::shared_ptr<Device>& first_trusted() const;

  /// An error unless the store was started and has not failed.
  [[nodiscard]] const Result<>& writable() const { return writable_; }
  [[nodiscard]] const std::string& failure() const { return failure_; }
  /// Why the store last went on without a half. Empty if it has not since one was added.
  [[nodiscard]] const std::string& half_failure() const { return half_failure_; }
  void allow_writes();
  /// Makes the store read-only for good.
  void stop_writes(const std::string& cause);

  Task<Result<>> write(DeviceOffset at, Bytes blocks);
  /// Makes these blocks durable, and maybe no others.
  Task<Result<>> write_through(DeviceOffset at, Bytes blocks);
  Task<Result<>> sync();
  /// Neither counts as a failure of the half.
  Task<Result<>> reserve(DeviceOffset at, std::uint64_t length);
  Task<> discard(DeviceOffset at, std::uint64_t length);

  /// Makes `checkpoint`, whose pages must be durable, the one that recovery chooses.
  Task<Result<>> publish(Checkpoint checkpoint);
  /// Writes the last checkpoint again, with the halves as they are now.
  Task<Result<>> republish();
  Task<Result<>> grow(std::uint64_t size_bytes);

  /// Adds a stale half, in the place of one that is missing or stale. It gets all later writes.
  Task<Result<>> add_half(std::unique_ptr<Device> device);
  /// A whole half is left as a store of its own, with all that has been written.
  Task<Result<>> remove_half(std::string path);
  /// True if `device` is this store's missing or failed half, and holds nothing that this lacks.
  Task<bool> is_stale_half(Device& device) const;
  /// Notices the halves that have been deleted or renamed.
  void refresh_halves();
  /// The half that is present and waits to be brought up to date, if any.
  [[nodiscard]] std::shared_ptr<Device> stale_half() const;
  Task<Result<>> mark_current(std::shared_ptr<Device> device);
  /// Goes on without the half or, if it is the last trusted one, stops writes.
  void give_up_on(const Device& device, const Error& cause);

 private:
  using Operation = std::function<Task<Result<>>(Device&)>;

  Task<Result<>> on_every_half(Operation operation);
  Task<> on_half(std::shared_ptr<Device> device, const Operation& operation);
  Task<Result<>> retry_on_half(Device& device, const Operation& operation);
  void give_up_on_deleted();
  /// Call before anything is reported durable.
  Task<Result<>> record_stale_halves();
  /// The caller holds `publishing_`.
  Task<Result<>> write_superblock(Superblock superblock);
  Task<> make_own_store(Half half);
  [[nodiscard]] Half* half_of(const Device& device);

  Executor& executor_;
  EventSink report_;
  Superblock superblock_;
  std::vector<Half> halves_;
  /// As in Superblock, but up to date.
  Revision confirmed_;
  Mutex publishing_{executor_};
  FullHost full_host_{executor_};
  bool waits_for_room_ = false;
  Result<> writable_;
  std::string failure_;
  std::string half_failure_;
  std::uint64_t bytes_written_ = 0;
};

}  // namespace varve
