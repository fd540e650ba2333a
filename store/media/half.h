// One device of a store: whole reads and writes, and its superblock slots.
#pragma once

#include <array>
#include <memory>
#include <vector>

#include "iouring/device.h"
#include "iouring/executor.h"
#include "store/format/superblock.h"

namespace varve {

enum class Durability : std::uint8_t { at_next_sync, on_return };

/// Both go on after short I/O until everything has moved.
Task<Result<>> read_fully(Device& device, DeviceOffset at, MutableBytes into);
Task<Result<>> write_fully(Device& device, DeviceOffset at, Bytes from,
                           Durability durability = Durability::at_next_sync);

/// Reads whole blocks. Those that cannot be read become zeroes, and their addresses are returned.
Task<std::vector<DeviceOffset>> read_what_is_left(Device& device, DeviceOffset at,
                                                  MutableBytes into);

/// What the superblock slots of one device hold.
struct SuperblockScan {
  Result<Superblock> newest;
  bool has_magic = false;
  /// For each place, the generation in its better slot, and the other slot: the one to write next.
  std::array<std::uint64_t, kSuperblockPlaces.size()> generation{};
  std::array<std::size_t, kSuperblockPlaces.size()> spare_slot{};
};

Task<SuperblockScan> scan_superblocks(Device& device);

/// Durably removes every trace of a superblock.
Task<Result<>> erase_superblocks(Device& device);

/// Writes one slot at each place, leaving the newest sound one alone, and syncs.
Task<Result<>> write_superblocks(Executor& executor, Device& device, Superblock superblock,
                                 std::array<std::size_t, kSuperblockPlaces.size()>& spare_slot);

struct Half {
  HalfRecord record;
  /// Null when the half is missing or has failed. Shared with the I/O in flight.
  std::shared_ptr<Device> device;
  bool has_failed = false;
  std::array<std::size_t, kSuperblockPlaces.size()> spare_slot{};

  [[nodiscard]] bool is_trusted() const { return device && record.is_current; }
  /// Keeps the recorded path as long as it leads here, because a link may be gone tomorrow.
  void update_path() {
    if (device && !device->is_named(record.path)) {
      record.path = device->current_name().substr(0, kMaxPathBytes);
    }
  }
};

[[nodiscard]] inline std::vector<HalfRecord> records_of(const std::vector<Half>& halves) {
  std::vector<HalfRecord> listed;
  listed.reserve(halves.size());
  for (const Half& half : halves) listed.push_back(half.record);
  return listed;
}

}  // namespace varve
