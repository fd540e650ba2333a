#include "tests/fuzz/rig/forged_store.h"

#include <deque>

#include "store/media/half.h"

namespace varve::fuzz {
namespace {

void exercise_export(sim::SimExecutor& executor, Store& store, const std::string& name) {
  const Result<ExportName> parsed = parse_export_name(name);
  if (!parsed) return;
  const Result<std::unique_ptr<Disk>> attached = store.attach(*parsed);
  if (!attached) return;
  Disk& disk = **attached;
  const Buffer data = Buffer::zeroed(std::min<std::uint64_t>(disk.size(), 200 * kKiB));
  std::ignore = executor.run(disk.read(0, data.bytes()));
  std::ignore = executor.run(disk.allocation({0, disk.size()}, 100));
  if (const Result<Epoch> since = disk.hold_snapshot("1")) {
    std::ignore = executor.run(disk.changes(*since, {0, disk.size()}, 100));
  }
  std::ignore = executor.run(disk.write(1, data.bytes().first(data.size() / 64)));
}

}  // namespace

Superblock sample_superblock() {
  static const Superblock superblock = [] {
    sim::SimExecutor executor(0);
    sim::SimDisk disk = sample_disk().fork();
    sim::SimDevice device(executor, disk);
    return executor.run(scan_superblocks(device)).newest.value();
  }();
  return superblock;
}

std::vector<Blob> sample_pages() {
  std::vector<Blob> blocks;
  for (std::deque<PageRef> refs{sample_superblock().checkpoint.root}; !refs.empty();
       refs.pop_front()) {
    sample_disk().peek(raw(refs.front().address), blocks.emplace_back(kPageBytes));
    const Page page = decode_page(blocks.back()).value();
    for (const Child& child : page.children) refs.push_back(child.stored);
  }
  return blocks;
}

void forge_superblock(sim::SimDisk& disk, const Superblock& superblock) {
  for (const DeviceOffset place : kSuperblockPlaces) {
    for (const DeviceOffset at : {place, place + kBlockBytes}) {
      if (raw(at) < disk.size()) disk.poke(raw(at), encode_superblock(superblock, at).bytes());
    }
  }
}

void exercise(sim::SimDisk& disk) {
  sim::SimExecutor executor(0);
  auto opened =
      executor.run(Store::open(executor, std::make_unique<sim::SimDevice>(executor, disk), {}));
  if (!opened) return;
  Store& store = **opened;
  std::ignore = executor.run(store.check({}));
  std::ignore = executor.run(store.start());
  for (const VolumeInfo& volume : store.volumes()) {
    for (const char* suffix : {"", "@1", "+5"}) {
      exercise_export(executor, store, volume.name + suffix);
    }
    std::ignore = executor.run(store.usage(volume.name));
  }
  for (const std::string& shard : store.shard_names()) {
    std::ignore = executor.run(store.rollback(shard, Epoch{1}, true));
    const Result<Epoch> committed = executor.run(store.commit(shard, {}));
    if (committed) std::ignore = executor.run(store.slip(shard, *committed));
  }
  std::ignore = executor.run(store.await_idle(std::chrono::seconds(10)));
  std::ignore = executor.run(store.close());
}

}  // namespace varve::fuzz
