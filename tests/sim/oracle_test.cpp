// The simulator must notice when the engine cheats. scripts/simulate --mutants shows that by
// changing the engine's source; these tests get the same effects from outside it.
#include <gtest/gtest.h>

#include "tests/sim/run/violation.h"
#include "tests/sim/scenarios/scenarios.h"

namespace {

bool checksums_are_blind = false;

}  // namespace

// The linker sends the engine's calls to XXH3 here, under either of its names.
// NOLINTBEGIN(bugprone-reserved-identifier,readability-identifier-naming)
extern "C" {
std::uint64_t __real_XXH3_64bits(const void* data, std::size_t size);

std::uint64_t __wrap_XXH3_64bits(const void* data, std::size_t size) {
  return checksums_are_blind ? 1 : __real_XXH3_64bits(data, size);
}

[[gnu::weak]] std::uint64_t __real_XXH3_64bits_dispatch(const void* data, std::size_t size);

std::uint64_t __wrap_XXH3_64bits_dispatch(const void* data, std::size_t size) {
  return checksums_are_blind ? 1 : __real_XXH3_64bits_dispatch(data, size);
}
}
// NOLINTEND(bugprone-reserved-identifier,readability-identifier-naming)

namespace varve::sim {
namespace {

template <typename Story>
std::string violation_in(Story story) {
  Tally tally;
  try {
    Simulation sim({1, tally}, Hardware{}, Style{});
    must(sim.order({.verb = Verb::create, .name = "disk", .size_bytes = kMiB}), "create");
    story(sim);
  } catch (const Violation& violation) {
    return violation.what();
  }
  return "";
}

std::string violation_after_cuts(Fault sync_fault) {
  return violation_in([&](Simulation& sim) {
    for (int cuts = 0; cuts < 20; ++cuts) {
      sim.rig().saboteur = [&](const std::string&, const Io& io) {
        return io.kind == IoKind::sync ? sync_fault : Fault::none;
      };
      must(sim.write({"disk"}, {0, 64 * kKiB}), "write");
      must(sim.flush(), "flush");
      sim.rig().crash(Crash::power_cut);
      sim.rig().saboteur = nullptr;
      sim.restart();
    }
  });
}

/// Flips a bit in the middle of the largest write, which holds the volume's data.
std::string violation_after_bit_flip() {
  return violation_in([](Simulation& sim) {
    Io largest;
    sim.rig().saboteur = [&](const std::string&, const Io& io) {
      if (io.kind == IoKind::write && io.length > largest.length) largest = io;
      return Fault::none;
    };
    must(sim.write({"disk"}, {0, 64 * kKiB}), "write");
    must(sim.flush(), "flush");
    sim.rig().saboteur = nullptr;
    sim.stop();
    sim.rig().disk().flip_bit(largest.offset + largest.length / 2, 0);
    sim.allowed.damaged = true;
    sim.restart();
    EXPECT_FALSE(sim.verify().empty());
  });
}

TEST(OracleTest, NoticesAMissingSync) {
  EXPECT_EQ(violation_after_cuts(Fault::none), "");
  EXPECT_NE(violation_after_cuts(Fault::lost).find("none of 1 allowed states"), std::string::npos);
}

TEST(OracleTest, NoticesAMissingChecksumTest) {
  EXPECT_EQ(violation_after_bit_flip(), "");
  checksums_are_blind = true;
  const std::string violation = violation_after_bit_flip();
  checksums_are_blind = false;
  EXPECT_NE(violation.find("wrong data in disk"), std::string::npos) << violation;
}

TEST(OracleTest, UnflushedSectorMayBeOldOrNewButThenStays) {
  Random random(1);
  const Range range{0, 2 * kSectorBytes};
  const Source data = Source::data(0, 0, DataKind::incompressible, random);
  Layer layer;
  layer.maybe_write(range, data);

  const Buffer torn = Buffer::zeroed(range.length);
  std::ranges::copy(data.bytes({0, kSectorBytes + 100}), torn.data());
  EXPECT_EQ(layer.observe(0, torn.bytes()), kSectorBytes);
  std::ranges::fill(torn.bytes().subspan(kSectorBytes), std::byte{0});
  EXPECT_EQ(layer.observe(0, torn.bytes()), std::nullopt);
  EXPECT_EQ(layer.observe(0, data.bytes(range)), kSectorBytes);
}

TEST(OracleTest, NoticesACommitThatIsNotOnePointInTime) {
  Random random(1);
  const Range range{0, kSectorBytes};
  Burst burst;
  for (const std::uint64_t serial : {0U, 1U}) {
    burst.writes.push_back({{fmt::format("v{}", serial)},
                            range,
                            Source::data(serial, 0, DataKind::incompressible, random),
                            {2 * serial, 2 * serial + 1},
                            true});
  }
  Model::Image snapshot{{"v0", {}}, {"v1", {}}};
  snapshot["v1"].data.write(range, burst.writes[1].source);
  EXPECT_THROW(audit_atomicity(burst, snapshot), Violation);
  snapshot["v0"].data.write(range, burst.writes[0].source);
  EXPECT_NO_THROW(audit_atomicity(burst, snapshot));
}

}  // namespace
}  // namespace varve::sim
