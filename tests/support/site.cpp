#include "tests/support/site.h"

#include <algorithm>

namespace varve::test {
namespace {

using Json = nlohmann::json;

Json pick(const Json& objects, const Arguments& keys) {
  Json rows = Json::array();
  for (const Json& object : objects) {
    Json& row = rows.emplace_back();
    for (const std::string& key : keys) row[key] = object.at(key);
  }
  return rows;
}

}  // namespace

std::string Site::port() const {
  constexpr std::string_view kHost = "127.0.0.1:";
  EXPECT_TRUE(eventually([&] { return server->log().find(kHost) != std::string::npos; }));
  const std::string log = server->log();
  return std::to_string(std::stoi(log.substr(log.find(kHost) + kHost.size())));
}

std::uint64_t Site::hce(const std::string& shard) const {
  const Json list = ok("list");
  for (const Json& volume : list.at("volumes")) {
    if (volume.at("shard") == shard) return volume.at("hce");
  }
  return 0;
}

std::vector<std::uint64_t> Site::epochs(const std::string& shard) const {
  const Json stat = ok("stat", {shard});
  std::vector<std::uint64_t> numbers;
  for (const Json& snapshot : stat.at("snapshots")) numbers.push_back(snapshot.at("epoch"));
  return numbers;
}

void expect_replicated(const Site& original, const Site& copy, const std::string& shard) {
  const Json here = original.ok("stat", {shard});
  const Json there = copy.ok("stat", {shard});
  const Json snapshots = pick(here.at("snapshots"), {"epoch", "label", "time"});
  ASSERT_EQ(pick(there.at("snapshots"), {"epoch", "label", "time"}), snapshots);
  EXPECT_EQ(there.at("changed"), false);
  for (const Json& snapshot : snapshots) {
    const std::string at = "@" + snapshot.at("epoch").dump();
    const auto volumes_of = [](const Json& stat) {
      return pick(stat.at("volumes"), {"name", "size_bytes"});
    };
    const Json volumes = volumes_of(original.ok("stat", {shard + at}));
    ASSERT_EQ(volumes_of(copy.ok("stat", {shard + at})), volumes) << at;
    const bool is_hce = snapshot.at("epoch") == here.at("hce");
    EXPECT_TRUE(!is_hce || volumes_of(there) == volumes) << there;
    for (const Json& volume : volumes) {
      const std::string name = volume.at("name");
      const std::string expected = original.read(name + at);
      EXPECT_TRUE(same_bytes(copy.read(name + at), expected)) << name << at;
      EXPECT_TRUE(!is_hce || same_bytes(copy.read(name), expected)) << name;
    }
  }
}

::testing::AssertionResult is_refusal(const Outcome& outcome, std::string_view words) {
  if (outcome.status == 1 && outcome.err.find(words) != std::string::npos &&
      std::ranges::count(outcome.err, '\n') == 1) {
    return ::testing::AssertionSuccess();
  }
  return ::testing::AssertionFailure() << outcome;
}

}  // namespace varve::test
