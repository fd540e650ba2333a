// kill -9 while several clients write, flush and commit.

#include <atomic>
#include <list>
#include <random>
#include <thread>

#include "tests/system/system_test.h"

namespace varve::test {
namespace {

/// Overwrites the slots of one region on its own connection, and knows what each may hold. A slot's
/// contents follow from its version, which counts its writes.
class SlotWriter {
 public:
  static constexpr std::uint64_t kSlotBytes = 24 * kKiB + 512;
  static constexpr std::uint64_t kSlots = 256;
  static constexpr std::uint64_t kRegionBytes = kSlots * kSlotBytes;

  explicit SlotWriter(std::uint64_t region) : start_(region * kRegionBytes), random_(region) {}

  void write_until_the_server_dies(NbdClient client) {
    for (;; ++writes_) {
      const std::uint64_t slot = random_() % kSlots;
      const std::uint32_t flags = random_() % 32 == 0 ? LIBNBD_CMD_FLAG_FUA : 0;
      if (client.try_write(offset_of(slot), contents(slot, ++sent_[slot]), flags) != 0) return;
      if (flags != 0) durable_[slot] = sent_[slot];
      if (random_() % 64 != 0) continue;
      if (client.try_flush() != 0) return;
      durable_ = sent_;
    }
  }

  /// Each sector must be of the last durable write or of a later one.
  void verify(NbdClient& client) const {
    constexpr std::uint64_t kSectorBytes = 512;
    for (std::uint64_t slot = 0; slot < kSlots; ++slot) {
      const std::string found = client.read(offset_of(slot), kSlotBytes);
      std::vector<std::string> allowed;
      for (std::uint64_t version = durable_[slot]; version <= sent_[slot]; ++version) {
        allowed.push_back(contents(slot, version));
      }
      for (std::uint64_t at = 0; at < kSlotBytes; at += kSectorBytes) {
        const auto matches = [&](const std::string& version) {
          return found.compare(at, kSectorBytes, version, at, kSectorBytes) == 0;
        };
        ASSERT_TRUE(std::ranges::any_of(allowed, matches))
            << "byte " << offset_of(slot) + at << " is of no version from " << durable_[slot]
            << " to " << sent_[slot];
      }
    }
  }

  /// Writes again what a crash may have lost, which the next flush would be taken to cover.
  void reconcile(NbdClient& client) {
    for (std::uint64_t slot = 0; slot < kSlots; ++slot) {
      if (durable_[slot] != sent_[slot]) {
        client.write(offset_of(slot), contents(slot, ++sent_[slot]));
      }
    }
  }

  [[nodiscard]] std::uint64_t writes() const { return writes_; }

 private:
  [[nodiscard]] std::uint64_t offset_of(std::uint64_t slot) const {
    return start_ + slot * kSlotBytes;
  }

  [[nodiscard]] std::string contents(std::uint64_t slot, std::uint64_t version) const {
    if (version == 0) return zeroes(kSlotBytes);
    const std::uint64_t seed = offset_of(slot) * kMiB + version;
    return version % 2 == 0 ? noise(kSlotBytes, seed) : compressible(kSlotBytes, seed);
  }

  std::uint64_t start_;
  std::mt19937_64 random_;
  std::vector<std::uint64_t> sent_ = std::vector<std::uint64_t>(kSlots);
  std::vector<std::uint64_t> durable_ = sent_;
  std::atomic<std::uint64_t> writes_ = 0;
};

class CrashTest : public SystemTest {
 protected:
  static constexpr std::uint64_t kWriters = 3;

  void SetUp() override {
    for (std::uint64_t region = 0; region < kWriters; ++region) writers.emplace_back(region);
    // Small enough that the cleaner is at work when most kills land.
    serve(128 * kMiB, kWriters * SlotWriter::kRegionBytes);
  }

  void let_each_write(std::uint64_t count) const {
    for (const SlotWriter& writer : writers) {
      const std::uint64_t goal = writer.writes() + count;
      ASSERT_TRUE(eventually([&] { return writer.writes() >= goal; })) << "a writer has stopped";
    }
  }

  void commit_under_load_then_kill(std::uint64_t writes_after) {
    std::vector<std::jthread> threads;
    // However this function ends, the kill comes before the threads are joined.
    const std::unique_ptr<ServerProcess, void (*)(ServerProcess*)> killer(
        &server(), [](ServerProcess* victim) { victim->kill(); });
    for (SlotWriter& writer : writers) {
      threads.emplace_back(&SlotWriter::write_until_the_server_dies, &writer, connect());
    }
    let_each_write(200);
    const std::string name = commit();
    snapshots.emplace_back(name, connect(name).read_all());
    if (snapshots.size() > 2) {
      command("drop", {snapshots.front().first});
      snapshots.pop_front();
    }
    let_each_write(writes_after);
  }

  std::list<SlotWriter> writers;
  /// The names and contents of those that are kept, oldest first.
  std::list<std::pair<std::string, std::string>> snapshots;
};

TEST_F(CrashTest, FlushedWritesAndSnapshotsSurviveKillsUnderLoad) {
  for (const std::uint64_t writes_after : {1U, 300U, 20U, 150U, 0U, 500U, 70U, 5U}) {
    ASSERT_NO_FATAL_FAILURE(commit_under_load_then_kill(writes_after));
    server().start();

    NbdClient client = connect();
    for (SlotWriter& writer : writers) {
      ASSERT_NO_FATAL_FAILURE(writer.verify(client));
      writer.reconcile(client);
    }
    for (const auto& [name, contents] : snapshots) {
      ASSERT_TRUE(same_bytes(connect(name).read_all(), contents)) << name;
    }
  }
  command("check");
}

TEST_F(CrashTest, ACommitMakesUnflushedWritesDurable) {
  const std::string data = noise(5 * kMiB, 1);
  NbdClient client = connect();
  client.write(512, data);
  const std::string snapshot = commit();
  kill_and_restart();
  EXPECT_TRUE(same_bytes(connect(snapshot).read(512, data.size()), data));
  EXPECT_TRUE(same_bytes(connect().read(512, data.size()), data));
}

}  // namespace
}  // namespace varve::test
