// A released store gets today's format when it is first opened for writing, and not before.

#include <deque>
#include <filesystem>
#include <fstream>
#include <set>

#include "store/media/half.h"
#include "store/store.h"
#include "tests/compat/release.h"
#include "tests/compat/released_stores.h"
#include "tests/sim/machine/sim_device.h"

namespace varve::test {
namespace {

constexpr std::string_view kUpgradeLine = "upgraded the store";
constexpr std::string_view kRefusal = "has format 2";

/// The halves of a store on simulated disks, which have the names of their files.
class Machine {
 public:
  explicit Machine(const ReleasedStore& store) {
    for (const std::string& path : {store.site->path, store.mirror}) {
      if (path.empty()) continue;
      const std::string image = read_file(path);
      sim::SimDisk& disk = disks.emplace_back(sim::DiskOptions{path, image.size()});
      const std::string hole = zeroes(kBlockBytes);
      for (std::size_t at = 0; at < image.size(); at += kBlockBytes) {
        const std::string_view block = std::string_view(image).substr(at, kBlockBytes);
        if (block != hole) disk.poke(at, std::as_bytes(std::span(block)));
      }
    }
  }
  Machine(const Machine& other, std::uint64_t seed)
      : executor(seed), is_mirror_away(other.is_mirror_away) {
    for (const sim::SimDisk& disk : other.disks) disks.push_back(disk.fork());
  }

  std::unique_ptr<Store> open() {
    const auto find = [this](const std::string& name) -> Result<std::unique_ptr<Device>> {
      if (is_mirror_away || name != disks.back().options().name) {
        return fail(Errc::not_found, "it is away");
      }
      return std::make_unique<sim::SimDevice>(executor, disks.back());
    };
    return executor.must(Store::open(
        executor, std::make_unique<sim::SimDevice>(executor, disks.front()), {.open_half = find}));
  }

  /// Starts the store, and cuts the power as that call to a disk ends. False if it made fewer.
  bool start_until(std::uint64_t call) {
    const std::unique_ptr<Store> store = open();
    std::uint64_t calls = 0;
    const auto cut = [this] {
      for (sim::SimDisk& disk : disks) disk.cut_power(executor.chance());
    };
    for (sim::SimDisk& disk : disks) {
      disk.on_complete = [&](const sim::Io& io) {
        if (io.kind != sim::IoKind::read && ++calls == call) cut();
      };
    }
    std::ignore = executor.run(store->start());
    for (sim::SimDisk& disk : disks) disk.on_complete = nullptr;
    if (calls < call) cut();
    std::ignore = executor.run(store->close());
    return calls >= call;
  }

  /// The addresses of the sound superblocks of that format.
  [[nodiscard]] std::vector<std::uint64_t> slots(std::size_t half, std::uint32_t format) const {
    std::vector<std::uint64_t> found;
    const Buffer block(kBlockBytes);
    for (const DeviceOffset place : kSuperblockPlaces) {
      for (const DeviceOffset at : {place, place + kBlockBytes}) {
        if (raw(at) >= disks.at(half).size()) continue;
        disks.at(half).peek(raw(at), block.bytes());
        const Result<Superblock> superblock = decode_superblock(block.bytes(), at);
        if (superblock && superblock->format == format) found.push_back(raw(at));
      }
    }
    return found;
  }

  void save_to_files() const {
    std::string block(kBlockBytes, '\0');
    for (const sim::SimDisk& disk : disks) {
      std::ofstream file(disk.options().name, std::ios::binary);
      for (const std::uint64_t at : disk.written_blocks()) {
        disk.peek(at, std::as_writable_bytes(std::span(block)));
        file.seekp(static_cast<std::streamoff>(at)) << block;
      }
      std::filesystem::resize_file(disk.options().name, disk.size());
    }
  }

  void expect_exports(Store& store, const StoreView& view) {
    for (const auto& [name, expected] : view.exports) {
      const std::unique_ptr<Disk> disk = store.attach(parse_export_name(name).value()).value();
      std::string bytes(disk->size(), '?');
      executor.must(disk->read(0, std::as_writable_bytes(std::span(bytes))));
      EXPECT_TRUE(bytes == expected) << name;
    }
  }

  sim::SimExecutor executor{0};
  std::deque<sim::SimDisk> disks;
  bool is_mirror_away = false;
};

/// The release falls back on an old superblock if every new one is lost.
void expect_old_superblocks_are_current(const Machine& crashed, const StoreView& view) {
  if (crashed.slots(0, 1).empty()) return;
  Machine machine(crashed, 0);
  machine.is_mirror_away = true;
  for (const std::uint64_t at : machine.slots(0, kFormatVersion)) {
    machine.disks.front().poke(at, Buffer::zeroed(kBlockBytes).bytes());
  }
  const std::unique_ptr<Store> store = machine.open();
  machine.expect_exports(*store, view);
  machine.executor.must(store->close());
}

void expect_upgrade_finishes(Machine& machine, const StoreView& view) {
  machine.is_mirror_away = false;
  const std::unique_ptr<Store> store = machine.open();
  machine.executor.must(store->start());
  EXPECT_EQ(store->info().format, kFormatVersion);
  for (std::size_t half = 0; half < machine.disks.size(); ++half) {
    EXPECT_TRUE(machine.slots(half, 1).empty());
  }
  machine.expect_exports(*store, view);
  for (const auto& [name, stat] : view.stats) {
    if (name.empty()) continue;
    const ShardInfo shard = store->shard(name).value();
    EXPECT_EQ(raw(shard.hce), stat.at("hce"));
    EXPECT_EQ(shard.is_leased, stat.at("receiving"));
    EXPECT_EQ(shard.settings.get(kCommitEvery).count(), stat.at("commit_every_ms"));
  }
  EXPECT_EQ(machine.executor.must(store->check({})).damage_found, 0);
  machine.executor.must(store->close());
}

class UpgradeTest : public ReleaseTest {
 protected:
  void expect_release_opens_or_refuses(const Machine& crashed, bool is_upgraded) const {
    crashed.save_to_files();
    const Outcome outcome = run({released, "list", crashed.disks.front().options().name});
    if (is_upgraded) {
      EXPECT_TRUE(is_refusal(outcome, kRefusal));
    } else {
      EXPECT_EQ(outcome.status, 0) << outcome;
    }
  }

  void cut_power_at_each_step(const Machine& before, const StoreView& view) const {
    std::set<std::pair<bool, bool>> shown_to_release;
    std::uint64_t call = 0;
    for (bool was_cut = true; was_cut && !HasFailure();) {
      SCOPED_TRACE(fmt::format("power cut at call {}", ++call));
      Machine machine(before, call);
      was_cut = machine.start_until(call);
      const std::pair upgraded{!machine.slots(0, kFormatVersion).empty(),
                               !machine.slots(machine.disks.size() - 1, kFormatVersion).empty()};
      if (shown_to_release.insert(upgraded).second) {
        expect_release_opens_or_refuses(machine, upgraded.first || upgraded.second);
      }
      expect_old_superblocks_are_current(machine, view);
      expect_upgrade_finishes(machine, view);
    }
    EXPECT_GE(shown_to_release.size(), 2);
  }

  void cut_power_at_each_step(const ReleasedStore& store) const {
    cut_power_at_each_step(Machine(store), store.view);
  }
};

TEST_P(UpgradeTest, ACleanStoreSurvivesAPowerCutAtEachStep) {
  cut_power_at_each_step(make_clean_store(released));
}

TEST_P(UpgradeTest, ACrashedStoreSurvivesAPowerCutAtEachStep) {
  cut_power_at_each_step(make_crashed_store(released));
}

TEST_P(UpgradeTest, AMirroredStoreSurvivesAPowerCutAtEachStep) {
  cut_power_at_each_step(make_mirrored_store(released));
}

TEST_P(UpgradeTest, AHalfReceivedStoreSurvivesAPowerCutAtEachStep) {
  cut_power_at_each_step(make_interrupted_send(released).destination);
}

TEST_P(UpgradeTest, AMirrorSurvivesAPowerCutAtEachStepWhileAHalfIsAwayAndWhenItReturns) {
  const ReleasedStore store = make_mirrored_store(released);
  Machine machine(store);
  machine.is_mirror_away = true;
  cut_power_at_each_step(machine, store.view);
  ASSERT_FALSE(machine.start_until(UINT64_MAX));
  machine.is_mirror_away = false;
  cut_power_at_each_step(machine, store.view);
}

TEST_P(UpgradeTest, AFullStoreSurvivesAPowerCutAtEachStepAndKeepsItsWayOut) {
  const ReleasedStore store = make_full_store(released);
  const Machine before(store);
  cut_power_at_each_step(before, store.view);
  before.save_to_files();
  Site& site = *store.site;
  site.program = varve_program();
  site.serve();
  NbdClient(site.server->uri("disk")).trim(0, 16 * kMiB);
  site.ok("slip", {"disk", "--epoch", site.ok("commit", {"disk"}).at("epoch").dump()});
  site.write("disk", 0, noise(kMiB, 1));
  EXPECT_EQ(site.ok("check").at("damage_found"), 0);
}

TEST_P(UpgradeTest, ReadingChangesNothingEvenAfterACrash) {
  const ReleasedStore store = make_crashed_store(released);
  Site& site = *store.site;
  const std::string before = read_file(site.path);
  site.program = varve_program();
  EXPECT_EQ(site.ok("stat").at("format"), 1);
  site.ok("stat", {"disk"});
  site.ok("list");
  site.ok("diff", {"disk@1", "disk"});
  site.ok("check");
  site.ok("export", {"disk", site.scratch.path("image")});
  EXPECT_TRUE(same_bytes(read_file(site.scratch.path("image")), store.view.exports.at("disk")));
  EXPECT_TRUE(read_file(site.path) == before);
}

TEST_P(UpgradeTest, TheServerSaysSoOnceAndTheReleaseThenLeavesTheStoreAlone) {
  Site site("16M", released);
  site.program = varve_program();
  site.serve();
  EXPECT_NE(site.server->log().find(kUpgradeLine), std::string::npos);
  EXPECT_EQ(site.ok("stat").at("format"), kFormatVersion);
  site.serve();
  EXPECT_EQ(site.server->log().find(kUpgradeLine), std::string::npos);
  site.server.reset();

  const std::string before = read_file(site.path);
  site.program = released;
  EXPECT_TRUE(is_refusal(site.attempt("create", {"disk", "--size", "1M"}), kRefusal));
  EXPECT_TRUE(is_refusal(site.attempt("serve", {"--unix", site.scratch.path("s")}), kRefusal));
  EXPECT_NE(site.attempt("format", {}).status, 0);
  EXPECT_TRUE(read_file(site.path) == before);
}

TEST_P(UpgradeTest, ACommandThatFailsStillSaysThatItUpgradedTheStore) {
  const std::string image = source_path("README.md");
  const auto expect_notice = [&](const std::string& command, const Arguments& arguments) {
    Site site("16M", released);
    site.ok("import", {"disk", image});
    site.program = varve_program();
    const Outcome outcome = site.attempt(command, arguments);
    EXPECT_EQ(outcome.status, 1);
    EXPECT_NE(outcome.err.find(kUpgradeLine), std::string::npos) << outcome;
    EXPECT_EQ(site.attempt(command, arguments).err.find(kUpgradeLine), std::string::npos);
  };
  expect_notice("commit", {"absent"});
  expect_notice("import", {"disk", image});
}

TEST_P(UpgradeTest, ASendSaysWhichStoreItUpgraded) {
  Site source("16M", released);
  const Site destination("16M", released);
  source.ok("create", {"disk", "--size", "1M"});
  source.ok("commit", {"disk"});
  source.program = varve_program();
  const Outcome outcome = source.attempt("send", {"disk", destination.path});
  EXPECT_NE(outcome.err.find("at the source: upgraded"), std::string::npos) << outcome;
  EXPECT_NE(outcome.err.find("at the destination: upgraded"), std::string::npos) << outcome;
}

TEST_P(UpgradeTest, AHalfThatTheReleaseDetachedWarnsOnlyUntilItIsUpgraded) {
  Site site("16M", released);
  const std::string half = site.scratch.path("half");
  must_run({released, "mirror", "attach", site.path, half});
  must_run({released, "mirror", "detach", site.path, half});
  site.program = varve_program();
  site.path = half;
  EXPECT_NE(site.attempt("list", {}).err.find("was detached"), std::string::npos);
  site.ok("create", {"disk", "--size", "1M"});
  EXPECT_EQ(site.attempt("list", {}).err, "");
}

TEST_P(UpgradeTest, AHalfThatWasAwayGetsTheNewFormatAndTheWritesThatItMissed) {
  const ReleasedStore store = make_mirrored_store(released);
  Site& site = *store.site;
  const ScratchDir away;
  std::filesystem::rename(store.mirror, away.path("half"));
  site.program = varve_program();
  site.serve();
  site.write("disk", 0, "missed");
  site.server.reset();
  std::filesystem::rename(away.path("half"), store.mirror);
  EXPECT_TRUE(is_refusal(run({released, "list", store.mirror}), kRefusal));

  const std::string first_half = std::exchange(site.path, store.mirror);
  site.serve();
  ASSERT_TRUE(eventually([&] { return site.ok("stat").at("degraded") == false; }));
  site.server.reset();
  std::filesystem::remove(first_half);
  EXPECT_TRUE(is_refusal(run({released, "list", store.mirror}), kRefusal));
  site.serve();
  EXPECT_TRUE(site.read("disk").starts_with("missed"));
}

FOR_EACH_RELEASE(UpgradeTest);

}  // namespace
}  // namespace varve::test
