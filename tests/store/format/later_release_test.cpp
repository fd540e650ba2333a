// What this build does with a store to which a later release has added fields or commands.

#include <gtest/gtest.h>

#include "store/engine/lifecycle.h"
#include "store/store.h"
#include "tests/sim/machine/sim_device.h"

namespace varve::test {
namespace {

UnknownFields optional_field() { return {{50, "\x65\x05later"}}; }
UnknownFields critical_field() { return {{100, "\xc8\x01\x01"}}; }

class LaterReleaseTest : public ::testing::Test {
 protected:
  void SetUp() override {
    sim::SimDevice device(executor, disk);
    executor.must(Store::format(executor, device, {}));
    ASSERT_TRUE(open());
    executor.must(store->create({"disk", kMiB}));
    const Round round{RoundId{1}, Epoch{1}, {{MemberId{1}, "a"}}};
    executor.must(store->rounds("disk").begin(round, false));
    executor.must(store->rounds("disk").commit(round.id));
    executor.must(store->note("disk", "key", {Epoch{1}, "text"}));
    executor.must(store->attach(parse_export_name("disk+9").value()).value()->zero({0, 512}));
    executor.must(store->rounds("disk").begin({RoundId{2}, Epoch{2}, round.members}, false));
    executor.must(store->create({"replica", kMiB}));
    executor.must(store->leases().take({{"replica", kMiB, "replica"}, 0, 5}));
  }

  void TearDown() override { std::ignore = close(); }

  /// Opens the store as Store::open() does, but keeps a way to its engine.
  Result<> open(const UnknownFields& of_superblock = {}) {
    const OpenOptions options{.report = [](Severity, const std::string&) {}};
    Result<Assembly> assembly =
        executor.run(assemble(std::make_unique<sim::SimDevice>(executor, disk), options));
    VARVE_TRY(assembly);
    assembly->superblock.unknown.insert(of_superblock.begin(), of_superblock.end());
    assembly->halves[0].record.unknown.insert(of_superblock.begin(), of_superblock.end());
    auto made = std::make_unique<Engine>(executor, std::move(*assembly), options);
    engine = made.get();
    VARVE_TRY(executor.run(recover(*engine, false)));
    store = std::make_unique<Store>(std::move(made));
    return executor.run(store->start());
  }

  Result<> close() {
    const std::unique_ptr<Store> closing = std::move(store);
    return closing ? executor.run(closing->close()) : Result<>();
  }

  void log_and_crash(const Command& command) {
    engine->log.append(command);
    executor.must(engine->log.flush());
    disk.cut_power(executor.chance());
    std::ignore = close();
  }

  [[nodiscard]] Volume& volume() const { return *engine->catalog.live_volumes.at("disk"); }

  /// One of each kind of record in the catalog.
  [[nodiscard]] std::vector<UnknownFields*> records() const {
    Shard& shard = *volume().shard;
    Group& group = shard.group.groups.at(0);
    // NOLINTBEGIN(bugprone-unchecked-optional-access): SetUp() made both, and value() throws.
    return {&engine->catalog.unknown,
            &shard.unknown,
            &shard.settings.unknown,
            &shard.snapshots.at(Epoch{1}).unknown,
            &shard.notes.at("key").unknown,
            &shard.group.round.value().unknown,
            &group.unknown,
            &group.members.at(0).unknown,
            &engine->catalog.live_shards.at("replica")->lease.value().unknown,
            &volume().unknown,
            &volume().settings.unknown,
            &volume().steps.back()->unknown};
    // NOLINTEND(bugprone-unchecked-optional-access)
  }

  sim::SimExecutor executor{1};
  sim::SimDisk disk{{.size_bytes = 16 * kMiB}};
  std::unique_ptr<Store> store;
  Engine* engine = nullptr;
};

TEST_F(LaterReleaseTest, UnknownFieldsOutlastCommandsAndCheckpoints) {
  for (UnknownFields* unknown : records()) *unknown = optional_field();
  ASSERT_TRUE(close());
  ASSERT_TRUE(open(optional_field()));
  for (int life = 0; life < 2; ++life) {
    executor.must(store->set("disk", Settings(kMinSaving, 30).set(kKeep, {.last = 5})));
    ASSERT_TRUE(close());
    ASSERT_TRUE(open());
  }
  for (const UnknownFields* unknown : records()) EXPECT_EQ(*unknown, optional_field());
  EXPECT_EQ(engine->media.superblock().unknown, optional_field());
  EXPECT_EQ(engine->media.superblock().halves.at(0).unknown, optional_field());
}

TEST_F(LaterReleaseTest, AnUnknownSettingInTheLogReachesTheCatalog) {
  Command set{.kind = Command::Kind::set, .shard = volume().shard->id};
  set.volume_settings.unknown = optional_field();
  set.shard_settings.unknown = {{51, "\x66\x01"}};
  log_and_crash(set);
  ASSERT_TRUE(open());
  ASSERT_TRUE(close());
  ASSERT_TRUE(open());
  EXPECT_EQ(volume().settings.unknown, set.volume_settings.unknown);
  EXPECT_EQ(volume().shard->settings.unknown, set.shard_settings.unknown);
}

TEST_F(LaterReleaseTest, ACriticalFieldInTheCatalogIsRefused) {
  volume().shard->snapshots.at(Epoch{1}).unknown = critical_field();
  ASSERT_TRUE(close());
  EXPECT_EQ(open().error().code, Errc::unsupported);
}

TEST_F(LaterReleaseTest, ACriticalFieldInTheLogIsRefusedAndNotTakenForItsEnd) {
  log_and_crash(
      {.kind = Command::Kind::set, .shard = volume().shard->id, .unknown = critical_field()});
  EXPECT_EQ(open().error().code, Errc::unsupported);
}

TEST_F(LaterReleaseTest, AnUnknownCommandIsRefused) {
  log_and_crash({.kind = Command::Kind{100}});
  EXPECT_EQ(open().error().code, Errc::unsupported);
}

}  // namespace
}  // namespace varve::test
