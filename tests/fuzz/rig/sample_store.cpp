#include "tests/fuzz/rig/sample_store.h"

#include <functional>

#include "nbd/protocol/wire/bytes.h"

namespace varve::fuzz {
namespace {

template <typename T>
T sure(Result<T> result) {
  if (!result) invariant_broken(result.error().message.c_str(), __FILE__, __LINE__);
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

std::unique_ptr<Store> start_store(sim::SimExecutor& executor, sim::SimDisk& disk) {
  auto device = std::make_unique<sim::SimDevice>(executor, disk);
  auto store = sure(executor.run(Store::open(executor, std::move(device), {})));
  sure(executor.run(store->start()));
  return store;
}

sim::SimDisk make_sample_disk() {
  sim::SimExecutor executor(1);
  sim::SimDisk disk({.size_bytes = 16 * kMiB});
  sim::SimDevice device(executor, disk);
  sure(executor.run(Store::format(executor, device, {.segment_bytes = 256 * kKiB})));
  const std::unique_ptr<Store> store = start_store(executor, disk);
  const auto write = [&](std::string_view name, std::uint64_t offset, std::size_t length) {
    const Input data(length, static_cast<std::byte>(length | 1U));
    sure(executor.run(sure(store->attach(sure(parse_export_name(name))))->write(offset, data)));
  };

  sure(executor.run(store->create({.name = "disk", .size_bytes = kSampleVolumeBytes})));
  write("disk", 0, 100'000);
  sure(executor.run(store->commit("disk", {.label = "first"})));
  write("disk", 5000, 700);
  sure(executor.run(store->commit("disk", {})));
  write("disk", kMiB, 4096);
  write("disk+5", 300, 9000);
  sure(executor.run(store->clone(sure(parse_export_name("disk@1")), "copy", "")));
  sure(executor.run(store->close()));
  return disk.fork();
}

}  // namespace

const sim::SimDisk& sample_disk() {
  static const sim::SimDisk disk = make_sample_disk();
  return disk;
}

SampleStore::SampleStore(Bytes input)
    : executor(std::hash<std::string_view>()(wire::text_of(input))),
      disk(sample_disk().fork()),
      store(start_store(executor, disk)),
      writes_at_start_(disk.counters.writes) {}

SampleStore::~SampleStore() {
  for (const VolumeInfo& volume : store->volumes()) VARVE_ASSERT(volume.clients == 0);
  // The flush brings out writes that are still in memory.
  for (const std::string& shard : store->shard_names()) {
    sure(executor.run(store->flush(shard, std::nullopt)));
  }
  if (disk.counters.writes != writes_at_start_) {
    VARVE_ASSERT(sure(executor.run(store->check({}))).damage_found == 0);
  }
  sure(executor.run(store->close()));
}

}  // namespace varve::fuzz
