// The stated limits of a store. What is at a limit is accepted and can be read back. One more is
// refused with the cause.
#include "store/api/limits.h"

#include "store/chunk/bundle.h"
#include "store/engine/commands.h"
#include "store/epoch/catalog.h"
#include "store/epoch/rules.h"
#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

template <typename T>
::testing::AssertionResult is_past_limit(const Result<T>& result, std::string_view cause) {
  if (result) return ::testing::AssertionFailure() << "it was accepted";
  const Error& error = result.error();
  if (error.code == Errc::invalid && error.message.find(cause) != std::string::npos) {
    return ::testing::AssertionSuccess();
  }
  return ::testing::AssertionFailure() << error.message;
}

class LimitsTest : public StoreTest {
 protected:
  /// Also checks that the refusal cost no write.
  template <typename T>
  ::testing::AssertionResult refuses(Task<Result<T>> call, std::string_view cause) {
    const std::uint64_t writes = disk.counters.writes;
    const Result<T> result = executor.run(std::move(call));
    if (disk.counters.writes != writes) return ::testing::AssertionFailure() << "it wrote";
    return is_past_limit(result, cause);
  }

  /// Takes the state through the log's codec, and then through the catalog's.
  void restart() {
    crash();
    ASSERT_TRUE(open());
    close();
    ASSERT_TRUE(open());
  }

  Result<> format(FormatOptions options) {
    sim::SimDisk blank({.size_bytes = options.size_bytes});
    sim::SimDevice device(executor, blank);
    return executor.run(Store::format(executor, device, options));
  }

  [[nodiscard]] Round round_of(std::uint64_t first_member, std::size_t members,
                               std::size_t address_bytes) const {
    Round round{.id = RoundId{first_member}, .epoch = store->shard("disk")->staging};
    for (std::size_t i = 0; i < members; ++i) {
      round.members.push_back({MemberId{first_member + i}, std::string(address_bytes, 'a')});
    }
    return round;
  }
};

TEST_F(LimitsTest, AStoreHasFromSixteenMebibytesToOnePebibyte) {
  constexpr std::uint64_t kPebibyte = std::uint64_t{1} << 50U;
  EXPECT_TRUE(format({16 * kMiB}));
  EXPECT_TRUE(is_past_limit(format({(16 * kMiB) - 1}), "at least 16M"));
  EXPECT_TRUE(format({kPebibyte}));
  EXPECT_TRUE(is_past_limit(format({kPebibyte + kMaxSegmentBytes}), "at most 1048576G"));
  EXPECT_TRUE(refuses(store->grow((kMaxSegments + 1) * kMinSegmentBytes), "at most 1024G"));
}

TEST_F(LimitsTest, AStoreHasThirtyTwoSegmentsOrMoreOfAPowerOfTwo) {
  for (const std::uint64_t segment : {256 * kKiB, 256 * kMiB}) {
    EXPECT_TRUE(format({32 * segment, segment}));
    EXPECT_TRUE(is_past_limit(format({(32 * segment) - 1, segment}), "too small"));
  }
  for (const std::uint64_t segment : {128 * kKiB, 3 * kMiB, 512 * kMiB}) {
    EXPECT_TRUE(is_past_limit(format({64 * segment, segment}), "power of two from 256K to 256M"));
  }
}

TEST_F(LimitsTest, AStoreHasOneMirror) {
  sim::SimDisk longer({.name = std::string(kMaxPathBytes + 1, 'm'), .size_bytes = disk.size()});
  sim::SimDisk longest({.name = std::string(kMaxPathBytes, 'm'), .size_bytes = disk.size()});
  const auto attach_mirror = [this](sim::SimDisk& half) {
    return store->attach_mirror(std::make_unique<sim::SimDevice>(executor, half));
  };
  EXPECT_TRUE(refuses(attach_mirror(longer), "path may have at most"));
  must(attach_mirror(longest));
  const Result<> second = executor.run(attach_mirror(longer));
  EXPECT_TRUE(!second && second.error().message.find("a mirror already") != std::string::npos);
  close();
}

TEST_F(LimitsTest, AVolumeHasFromOneByteToFourExbibytes) {
  constexpr std::uint64_t kLargest = std::uint64_t{4} << 60U;
  must(store->create({"largest", kLargest}));
  must(store->create({"smallest", 1}));
  for (const std::uint64_t size : {std::uint64_t{0}, kLargest + 1}) {
    EXPECT_TRUE(refuses(store->create({"other", size}), "between 1 byte and 4 EiB"));
    EXPECT_TRUE(refuses(store->resize("disk", size, true), "between 1 byte and 4 EiB"));
  }
  restart();
  EXPECT_EQ(attach("largest")->size(), kLargest);
}

TEST_F(LimitsTest, ANameOrALabelHas128Bytes) {
  const std::string name(128, 'n');
  must(store->create({name, 1}));
  must(store->commit(name, {.label = name}));
  EXPECT_TRUE(refuses(store->create({name + "n", 1, "shard"}), "longer than 128 bytes"));
  EXPECT_TRUE(refuses(store->create({"volume", 1, name + "n"}), "longer than 128 bytes"));
  EXPECT_TRUE(refuses(store->commit(name, {.label = name.substr(1) + "é"}), "longer than 128"));
  restart();
  EXPECT_EQ(attach(name + "@" + name)->size(), 1U);
}

TEST_F(LimitsTest, AnEpochLiesAMillionBeyondStaging) {
  write("disk+1000001", 0, "far");
  flush();
  EXPECT_TRUE(is_past_limit(store->attach(parse_export_name("disk+1000002").value()), "too far"));
  EXPECT_TRUE(refuses(store->commit("disk", {.epoch = Epoch{1'000'002}}), "too far"));
  commit({.epoch = Epoch{1'000'001}});
  restart();
  EXPECT_EQ(read("disk@1000001", {0, 3}), "far");
}

TEST_F(LimitsTest, ClonesLie64Deep) {
  write("disk", 0, "deep");
  std::string name = "disk";
  const auto clone = [&] {
    must(store->commit(name, {}));
    const ExportName origin = parse_export_name(name + "@hce").value();
    return store->clone(origin, name += "c", "");
  };
  for (int depth = 1; depth <= 64; ++depth) must(clone());
  restart();
  EXPECT_EQ(read(name, {0, 4}), "deep");
  EXPECT_TRUE(refuses(clone(), "at most 64 deep"));
}

TEST_F(LimitsTest, AShardHas256NotesOfTwoKibibytes) {
  const Note note{commit(), std::string(2 * kKiB, 't')};
  EXPECT_TRUE(refuses(store->note("disk", "0", {note.snapshot, note.text + "t"}), "2048 bytes"));
  for (int i = 0; i < 256; ++i) must(store->note("disk", std::to_string(i), note));
  restart();
  EXPECT_TRUE(refuses(store->note("disk", "256", note), "at most 256 notes"));
  EXPECT_TRUE(executor.run(store->note("disk", "0", {note.snapshot, "replaced"})));
}

TEST_F(LimitsTest, AResumeTokenHasTwoKibibytes) {
  const LeaseRequest request{.volume = {"copy", kMiB, "copy"}};
  const std::string token(2 * kKiB, 't');
  const Leases before = store->leases();
  const LeaseId lease = must(before.take(request)).id;
  must(before.save_token(lease, "copy", token));
  EXPECT_TRUE(refuses(before.save_token(lease, "copy", token + "t"), "at most 2048 bytes"));
  restart();
  EXPECT_EQ(must(store->leases().take(request)).resume_token, token);
}

TEST_F(LimitsTest, ATimeAfterTheLatestIsStoredAsTheLatest) {
  const Leases leases = store->leases();
  const LeaseId lease = must(leases.take({.volume = {"copy", kMiB, "copy"}})).id;
  const WallTime latest(kLatestTime);
  must(leases.commit(lease, "copy", {.epoch = Epoch{1}, .time = latest + std::chrono::seconds(1)}));
  restart();
  EXPECT_EQ(store->shard("copy")->snapshots.at(0).time, latest);
}

// This is also the largest entry of the log.
TEST_F(LimitsTest, AGroupHas64MembersWithAddressesOf200Bytes) {
  const Rounds rounds = store->rounds("disk");
  EXPECT_TRUE(refuses(rounds.begin(round_of(1, 65, 1), false), "at most 64 members"));
  EXPECT_TRUE(refuses(rounds.begin(round_of(1, 2, 201), false), "at most 200 bytes"));
  Round largest = round_of(std::uint64_t{1} << 63U, 64, 200);
  largest.label = std::string(kMaxNameBytes, 'l');
  must(rounds.begin(largest, false));
  restart();
  EXPECT_TRUE(store->rounds("disk").state().value().round.value().members == largest.members);
}

TEST_F(LimitsTest, AShardIsIn64Groups) {
  for (std::uint64_t i = 1; i <= 64; ++i) {
    must(store->rounds("disk").begin(round_of(i, 2, 1), false));
    must(store->rounds("disk").commit(RoundId{i}));
  }
  restart();
  const Rounds rounds = store->rounds("disk");
  EXPECT_TRUE(refuses(rounds.begin(round_of(65, 2, 1), false), "is in 64 groups"));
  EXPECT_TRUE(executor.run(rounds.begin(round_of(1, 2, 1), false)));
}

TEST_F(LimitsTest, TimedCommitsComeFromEveryTenthOfASecondToEvery3650Days) {
  const auto set = [this](std::chrono::milliseconds period) {
    return store->set("disk", Settings(kCommitEvery, period));
  };
  const std::chrono::milliseconds longest = std::chrono::days(3650);
  must(set(std::chrono::milliseconds(100)));
  must(set(longest));
  for (const auto period :
       {std::chrono::milliseconds(99), longest + std::chrono::milliseconds(1)}) {
    EXPECT_TRUE(refuses(set(period), "from 100ms to 3650 days"));
  }
}

TEST_F(LimitsTest, ABundleHas16384PiecesInTwoMebibytesThatUnpackToFour) {
  const auto store_bundle = [this](const Blob& bundle) {
    return executor.run(attach("disk")->write_bundle(bundle));
  };
  const auto holes = [](std::uint64_t count) {
    BundleEncoder bundle;
    for (std::uint64_t i = 0; i < count; ++i) bundle.add({.range = {2 * i, 1}});
    return bundle.take();
  };
  const auto data = [](Codec codec, std::size_t bytes) {
    BundleEncoder bundle;
    bundle.add_data({codec}, 0, Blob(bytes, std::byte{1}));
    return bundle.take();
  };
  EXPECT_TRUE(store_bundle(holes(16'384)));
  EXPECT_TRUE(is_past_limit(store_bundle(holes(16'385)), "16384 pieces"));
  EXPECT_TRUE(store_bundle(data(Codec::lz4, 4 * kMiB)));
  EXPECT_TRUE(is_past_limit(store_bundle(data(Codec::lz4, (4 * kMiB) + 1)), "unpack to 4 MiB"));
  const std::size_t fitting = (4 * kMiB) - data(Codec::none, (2 * kMiB) - kKiB).size() - kKiB;
  ASSERT_EQ(data(Codec::none, fitting).size(), 2 * kMiB);
  EXPECT_TRUE(store_bundle(data(Codec::none, fitting)));
  EXPECT_TRUE(is_past_limit(store_bundle(data(Codec::none, fitting + 1)), "in 2 MiB"));
}

TEST_F(LimitsTest, AReadOfChunksHas512RangesOfOneMebibyteInAll) {
  const auto read_ranges = [this](std::uint64_t count, std::uint64_t bytes, std::uint64_t extra) {
    std::vector<Range> ranges;
    ranges.reserve(count);
    for (std::uint64_t i = 0; i < count; ++i) ranges.push_back({i * 4 * kKiB, bytes});
    ranges.back().length += extra;
    const Buffer into(max_bundle_bytes(ranges));
    return executor.run(attach("disk")->read_bundle(ranges, into.bytes()));
  };
  EXPECT_TRUE(read_ranges(512, 2 * kKiB, 0));
  EXPECT_TRUE(is_past_limit(read_ranges(512, 2 * kKiB, 1), "1048576 bytes"));
  EXPECT_TRUE(is_past_limit(read_ranges(513, 1, 0), "512 ranges"));
}

/// So many commands would take too long through a log.
class CatalogLimitsTest : public ::testing::Test {
 protected:
  static Result<> apply(Catalog& to, const Command& command) {
    VARVE_TRY(check_command(to, command));
    apply_command(to, command);
    return {};
  }
  static Result<> create(Catalog& in, const std::string& name) {
    return apply(in, plan_create(in, {name, 1}).command);
  }

  static constexpr ShardId kFirst{1};
  Catalog catalog;
  Catalog reloaded;
};

TEST_F(CatalogLimitsTest, AStoreHasTenThousandVolumes) {
  for (int i = 0; i < 10'000; ++i) {
    ASSERT_TRUE(create(catalog, fmt::format("v{}", i)));
  }
  ASSERT_TRUE(decode_catalog(encode_catalog(catalog), reloaded));
  EXPECT_TRUE(is_past_limit(create(reloaded, "more"), "10000 volumes"));
  ASSERT_TRUE(
      apply(reloaded, {.kind = Command::Kind::remove, .shard = kFirst, .volume = VolumeId{1}}));
  EXPECT_TRUE(create(reloaded, "more"));
}

TEST_F(CatalogLimitsTest, AStoreHasAHundredThousandSnapshots) {
  const auto commit = [](Catalog& in) {
    const Epoch staging = in.shards.at(kFirst).staging;
    return apply(in, {.kind = Command::Kind::commit, .shard = kFirst, .epoch = staging});
  };
  ASSERT_TRUE(create(catalog, "v"));
  for (int i = 0; i < 100'000; ++i) ASSERT_TRUE(commit(catalog));
  ASSERT_TRUE(decode_catalog(encode_catalog(catalog), reloaded));
  EXPECT_TRUE(is_past_limit(commit(reloaded), "100000 snapshots"));
  ASSERT_TRUE(apply(reloaded, {.kind = Command::Kind::drop, .shard = kFirst, .epoch = Epoch{1}}));
  EXPECT_TRUE(commit(reloaded));
}

}  // namespace
}  // namespace varve::test
