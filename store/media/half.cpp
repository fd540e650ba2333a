#include "store/media/half.h"

#include "iouring/task_group.h"
#include "store/api/names.h"

namespace varve {
namespace {

constexpr std::size_t kSlots = 2;

Failure ended_early(const Device& device, DeviceOffset at) {
  return fail(Errc::io, "{} ends before byte {}; was it truncated?", quote(device.name()), raw(at));
}

bool has_place(const Device& device, DeviceOffset place) {
  return raw(place) + (kSlots * kBlockBytes) <= device.size();
}

Task<Result<>> write_block(Device& device, DeviceOffset at, Buffer block) {
  co_return co_await write_fully(device, at, block.bytes());
}

}  // namespace

Task<Result<>> read_fully(Device& device, DeviceOffset at, MutableBytes into) {
  for (std::size_t done = 0; done < into.size();) {
    const Result<std::size_t> moved = co_await device.read(raw(at) + done, into.subspan(done));
    if (!moved) co_return failure_of(moved);
    if (*moved == 0) co_return ended_early(device, at + into.size());
    done += *moved;
  }
  co_return Result<>();
}

Task<Result<>> write_fully(Device& device, DeviceOffset at, Bytes from, Durability durability) {
  const auto write = durability == Durability::on_return ? &Device::write_through : &Device::write;
  for (std::size_t done = 0; done < from.size();) {
    const Result<std::size_t> moved = co_await (device.*write)(raw(at) + done, from.subspan(done));
    if (!moved) co_return failure_of(moved);
    if (*moved == 0) co_return ended_early(device, at + from.size());
    done += *moved;
  }
  co_return Result<>();
}

Task<std::vector<DeviceOffset>> read_what_is_left(Device& device, DeviceOffset at,
                                                  MutableBytes into) {
  std::vector<DeviceOffset> unreadable;
  const Result<> whole = co_await read_fully(device, at, into);
  for (std::size_t done = 0; !whole && done < into.size(); done += kBlockBytes) {
    const MutableBytes block = into.subspan(done, kBlockBytes);
    const Result<> read = co_await read_fully(device, at + done, block);
    if (read) continue;
    std::ranges::fill(block, std::byte{});
    unreadable.push_back(at + done);
  }
  co_return unreadable;
}

Task<SuperblockScan> scan_superblocks(Device& device) {
  const std::string name = quote(device.name());
  SuperblockScan scan{
      .newest = fail(Errc::invalid, "{} is not a Varve store; `varve format` makes one", name)};
  const Buffer slots(kSlots * kBlockBytes);
  std::size_t unreadable_places = 0;
  for (std::size_t place = 0; place < kSuperblockPlaces.size(); ++place) {
    const DeviceOffset at = kSuperblockPlaces.at(place);
    if (!has_place(device, at)) break;
    const auto unreadable = co_await read_what_is_left(device, at, slots.bytes());
    if (!unreadable.empty()) ++unreadable_places;
    for (std::size_t slot = 0; slot < kSlots; ++slot) {
      const Bytes block = slots.bytes().subspan(slot * kBlockBytes, kBlockBytes);
      scan.has_magic = scan.has_magic || has_superblock_magic(block);
      Result<Superblock> found = decode_superblock(block, at + (slot * kBlockBytes));
      if (!found && found.error().code == Errc::unsupported) {
        scan.newest = fail(Errc::unsupported, "{} {}", name, found.error().message);
        co_return scan;
      }
      if (!found || (scan.newest && scan.newest->store != found->store)) continue;
      if (found->generation > scan.generation.at(place)) {
        scan.generation.at(place) = found->generation;
        scan.spare_slot.at(place) = 1 - slot;
      }
      if (!scan.newest || found->generation > scan.newest->generation) {
        scan.newest = std::move(found);
      }
    }
  }
  // A newer superblock could hide in blocks that cannot be read, unless one place is whole.
  const auto places = static_cast<std::size_t>(std::ranges::count_if(
      kSuperblockPlaces, [&](DeviceOffset at) { return has_place(device, at); }));
  if (unreadable_places > 0 && (!scan.newest || unreadable_places == places)) {
    scan.newest = fail(Errc::io, "cannot read the superblocks of {}; check the device", name);
  } else if (!scan.newest && scan.has_magic) {
    scan.newest =
        fail(Errc::corrupt, "every superblock of {} is damaged; open its mirror or a backup", name);
  }
  co_return scan;
}

Task<Result<>> erase_superblocks(Device& device) {
  const Buffer zeroes = Buffer::zeroed(kSlots * kBlockBytes);
  for (const DeviceOffset place : kSuperblockPlaces) {
    if (!has_place(device, place)) break;
    VARVE_CO_TRY(co_await write_fully(device, place, zeroes.bytes()));
  }
  co_return co_await device.sync();
}

Task<Result<>> write_superblocks(Executor& executor, Device& device, Superblock superblock,
                                 std::array<std::size_t, kSuperblockPlaces.size()>& spare_slot) {
  TaskGroup writes(executor);
  std::vector<std::size_t> written;
  for (std::size_t place = 0; place < kSuperblockPlaces.size(); ++place) {
    const DeviceOffset at = kSuperblockPlaces.at(place) + (spare_slot.at(place) * kBlockBytes);
    if (!superblock.geometry.contains(at)) break;
    writes.spawn(write_block(device, at, encode_superblock(superblock, at)));
    written.push_back(place);
  }
  co_await writes.join();
  VARVE_CO_TRY(writes.outcome());
  // Only now, so that a second attempt spares the same slots as the first.
  for (const std::size_t place : written) spare_slot.at(place) = 1 - spare_slot.at(place);
  co_return co_await device.sync();
}

}  // namespace varve
