// Every released format has a store in fixtures/, and what that store showed when it was made.
// Neither file may change once that format is released.

#include <fmt/core.h>

#include <cstdlib>
#include <filesystem>

#include "store/api/limits.h"
#include "store/api/types.h"
#include "store/format/checksum.h"
#include "tests/store/format/sample.h"
#include "tests/support/site.h"

namespace varve::test {
namespace {

using Json = nlohmann::json;

std::string fixture_path(std::uint32_t version, std::string_view extension) {
  return source_path(fmt::format("tests/store/format/fixtures/format-{}.{}", version, extension));
}

/// Of the size and the bytes alone, however the store lays them out.
std::string digest_of(const std::string& uri) {
  NbdClient client(uri);
  std::string contents = std::to_string(client.size());
  for (const StatusExtent& extent : client.map()) {
    if ((extent.flags & LIBNBD_STATE_ZERO) != 0) continue;
    const std::string data = client.read(extent.offset, extent.length);
    for (std::size_t at = 0; at < data.size(); at += 512) {
      const std::string sector = data.substr(at, 512);
      if (sector != zeroes(sector.size())) contents += std::to_string(extent.offset + at) + sector;
    }
  }
  return fmt::format("{:016x}", raw(checksum_of(std::as_bytes(std::span(contents)))));
}

void copy_fields(Json& to, const Json& from, const Arguments& fields) {
  for (const std::string& field : fields) to[field] = from.at(field);
}

class FixtureTest : public ::testing::Test {
 protected:
  FixtureTest() { std::filesystem::current_path(scratch.path()); }

  /// All that a user can see, by the name of each export.
  Json scan() {
    const ServerProcess server("store", scratch.path("socket"));
    Json exports;
    const auto add = [&](const std::string& name) -> Json& {
      exports[name]["digest"] = digest_of(server.uri(name));
      return exports[name];
    };
    const Json list = varve_json({"list", "store"});
    for (const Json& volume : list.at("volumes")) {
      const std::string name = volume.at("name");
      const Json stat = varve_json({"stat", "store", name});
      Json& live = add(name);
      copy_fields(live, volume, {"shard", "compress", "min_saving_percent", "origin"});
      if (volume.at("incomplete") == true) live["incomplete"] = true;
      copy_fields(
          live, stat,
          {"hce", "staging", "commit_every_ms", "keep", "receiving", "unfinished_group_epoch"});
      for (const Json& epoch : stat.at("intent_logs")) add(name + '+' + epoch.dump());
      for (const Json& snapshot : stat.at("snapshots")) {
        const std::string at = '@' + snapshot.at("epoch").dump();
        const Json then = varve_json({"stat", "store", volume.at("shard").get<std::string>() + at});
        for (const Json& member : then.at("volumes")) {
          const std::string old = member.at("name").get<std::string>() + at;
          if (exports.contains(old)) continue;
          copy_fields(add(old), snapshot, {"label", "time", "held"});
          if (snapshot.at("protected") == true) exports[old]["protected"] = true;
        }
      }
    }
    return exports;
  }

  static void expect_sound() {
    const Json report = varve_json({"check", "store"});
    EXPECT_EQ(report.at("damage_found"), 0);
    EXPECT_EQ(varve_json({"stat", "store"}).at("degraded"), false);
  }

  ScratchDir scratch;
};

class ReleasedFormatTest : public FixtureTest,
                           public ::testing::WithParamInterface<std::uint32_t> {};

TEST_P(ReleasedFormatTest, OpensWholeAndGoesOn) {
  must_run({"tar", "--extract", "--no-same-owner", "--file", fixture_path(GetParam(), "tar.zst")});
  Json expected = Json::parse(read_file(fixture_path(GetParam(), "json")));
  EXPECT_EQ(varve_json({"check", "store"}).at("damage_found"), 0);
  EXPECT_EQ(Json::diff(expected, scan()), Json::array());
  expect_sound();

  varve_ok({"commit", "store", "disk", "--epoch", "11"});
  varve_ok({"slip", "store", "disk", "--epoch", "11"});
  const Json later = scan();
  EXPECT_EQ(later.at("disk@11").at("digest"), expected.at("disk+11").at("digest"));
  EXPECT_EQ(later.at("clone").at("digest"), expected.at("clone").at("digest"));
  expect_sound();
}

INSTANTIATE_TEST_SUITE_P(, ReleasedFormatTest, ::testing::Range(1U, kFormatVersion + 1));

// With VARVE_WRITE_FIXTURE set, this is also how a new format gets its fixture.
TEST_F(FixtureTest, TheSampleOfThisBuildIsSound) {
  write_sample_store(scratch.path());
  must_run({"tar", "--create", "--owner=0", "--group=0", "--numeric-owner", "--mtime=@0", "--file",
            "sample.tar", "store", "mirror"});
  const Json shown = scan();
  EXPECT_EQ(shown.at("member").at("unfinished_group_epoch"), 3);
  EXPECT_EQ(shown.at("imported").at("incomplete"), true);
  EXPECT_EQ(shown.at("replica").at("receiving"), true);
  expect_sound();

  // NOLINTNEXTLINE(concurrency-mt-unsafe): the test has one thread.
  if (std::getenv("VARVE_WRITE_FIXTURE") == nullptr) return;
  ASSERT_FALSE(file_exists(fixture_path(kFormatVersion, "json"))) << "this format has a fixture";
  must_run(
      {"zstd", "-19", "--long=26", "sample.tar", "-o", fixture_path(kFormatVersion, "tar.zst")});
  write_file(fixture_path(kFormatVersion, "json"), shown.dump(1) + '\n');
}

}  // namespace
}  // namespace varve::test
