// A sparse store on a host that runs out of space.
#include "tests/store/store_fixture.h"

namespace varve::test {
namespace {

/// The parameter is how many milliseconds the host takes to reserve space.
class SlowHostTest : public StoreTest, public ::testing::WithParamInterface<int> {
 protected:
  static constexpr std::uint64_t kHostBytes = 64 * kMiB;

  void SetUp() override {
    disk = sim::SimDisk({.size_bytes = 256 * kMiB,
                         .thin = true,
                         .reserve_time = std::chrono::milliseconds(GetParam())});
    disk.host_free_bytes = kHostBytes;
    StoreTest::SetUp();
  }

  std::uint64_t written = 0;
  std::optional<std::uint64_t> warned_at;
};

TEST_P(SlowHostTest, WriterThatKeepsPaceIsWarnedEarly) {
  must(store->create({"big", 2 * kHostBytes}));
  close();
  const auto listen = [this](Severity severity, const std::string&) {
    if (severity == Severity::warning && !warned_at) warned_at = written;
  };
  ASSERT_TRUE(open({.report = listen}));

  const std::string data = noise(256 * kKiB, 1);
  const std::unique_ptr<Disk> big = attach("big");
  while (executor.run(big->write(written, std::as_bytes(std::span(data))))) {
    written += data.size();
    executor.run(executor.sleep(std::chrono::milliseconds(10)));
  }
  EXPECT_GT(written, kHostBytes / 2);
  EXPECT_LE(warned_at.value_or(written) + (kHostBytes / 8), written);
}

INSTANTIATE_TEST_SUITE_P(, SlowHostTest, ::testing::Values(0, 25, 40, 1000));

}  // namespace
}  // namespace varve::test
