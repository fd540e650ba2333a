// The limits of docs/cluster.md.
#include "nbd/client/cache/change_logs.h"
#include "tests/nbd/client/group_test.h"
#include "varve/write_back.h"

namespace varve::test {
namespace {

using namespace std::chrono_literals;

class GroupLimitsTest : public GroupTest {
 protected:
  /// The message of a refusal, or nothing.
  static std::string try_open(const Arguments& volumes, const client::Options& options) {
    client::WriteBackCache cache;
    return cache.open(volumes, options).message;
  }
};

TEST_F(GroupLimitsTest, ATimeoutOrALeaseLastsFromHalfASecondToThirtyMinutes) {
  EXPECT_EQ(try_open(uris, {.timeout = 30min, .lease = 500ms}), "");
  EXPECT_EQ(try_open(uris, {.lease = 30min}), "");
  for (const std::chrono::milliseconds time : {499ms, 30min + 1ms}) {
    EXPECT_NE(try_open(uris, {.timeout = time}).find("500 ms and 30"), std::string::npos);
    EXPECT_NE(try_open(uris, {.lease = time}).find("500 ms and 30"), std::string::npos);
  }
  EXPECT_EQ(attempt("commit", {"--timeout", "30m"}).status, 0);
  for (const char* time : {"499ms", "1800001ms"}) {
    const Outcome outcome = attempt("commit", {"--timeout", time});
    EXPECT_EQ(outcome.status, 2);
    EXPECT_NE(outcome.err.find("500ms to 30m"), std::string::npos) << outcome.err;
  }
}

TEST_F(GroupLimitsTest, AnAtomicUnitTakesHalfOfTheCache) {
  client::WriteBackCache cache;
  ASSERT_TRUE(cache.open(uris, {.cache_bytes = kMiB}));
  const std::vector data((kMiB / 4) - ChangeLogs::kChangeOverheadBytes, std::byte{'x'});
  std::array unit{client::Change::write(0, 0, data), client::Change::write(1, 0, data)};
  const std::vector longer(data.size() + 1, std::byte{'y'});
  EXPECT_TRUE(cache.apply(unit));

  unit = {client::Change::write(2, 0, data), client::Change::write(1, 0, longer)};
  EXPECT_NE(cache.apply(unit).message.find("half of the cache"), std::string::npos);
  ASSERT_TRUE(cache.sync());
  EXPECT_EQ(start_of(1), "xxxx");
  EXPECT_EQ(start_of(2), std::string(4, '\0'));
}

TEST_F(GroupLimitsTest, ACacheHas64Volumes) {
  Arguments creations;
  Arguments volumes;
  for (int i = 0; i < 65; ++i) {
    creations.insert(creations.end(), {"--create", "v" + std::to_string(i) + ":1M"});
  }
  Site site;
  site.serve(creations);
  for (int i = 0; i < 65; ++i) volumes.push_back(site.server->uri("v" + std::to_string(i)));
  EXPECT_NE(try_open(volumes, {}).find("1 to 64 members"), std::string::npos);
  volumes.pop_back();
  EXPECT_EQ(try_open(volumes, {}), "");
}

}  // namespace
}  // namespace varve::test
