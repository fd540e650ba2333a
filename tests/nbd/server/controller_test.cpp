// Control requests that the varve program would never send, and replies that take several pages.

#include "nbd/server/control/controller.h"

#include <nlohmann/json.hpp>

#include "store/api/names.h"
#include "tests/store/simulated_store.h"

namespace varve {
namespace {

using Json = nlohmann::json;

class ControllerTest : public SimulatedStore {
 protected:
  Json execute(const std::string& request, const Caller& caller = {}) {
    Controller controller(executor, *store, *scheduler, options);
    return Json::parse(executor.run(controller.execute(request, caller)));
  }

  ControllerOptions options;
};

TEST_F(ControllerTest, AMalformedRequestGetsAnErrorAndChangesNothing) {
  const std::string create = R"({"command":"create","volume":"v","size_bytes":)";
  const std::string set = R"({"command":"set","name":"disk",)";
  const Json before = execute(R"({"command":"list"})");
  for (const std::string& request : std::vector<std::string>{
           "",
           "null",
           "[]",
           "{",
           "{}",
           R"({"command":7})",
           R"({"command":"explode"})",
           std::string(60'000, '['),
           std::string(30'000, '[') + std::string(30'000, ']'),
           R"({"command":"list")" + std::string(70'000, ' ') + "}",
           "{\"command\":\"commit\",\"name\":\"\xff\"}",
           R"({"command":"commit","name":"di\u0000sk"})",
           R"({"command":"commit","name":"disk","label":"7"})",
           R"({"command":"commit","name":"disk","sync":1})",
           R"({"command":"commit","name":"disk","epoch":18446744073709551615})",
           R"({"command":"commit","name":"disk","dry_run":true})",
           R"({"command":"commit","name":"disk","flush_only":true,"label":"x"})",
           R"({"command":"resize","volume":"","size_bytes":1000000000})",
           R"({"command":"rollback","name":"disk","to":1})",
           R"({"command":"drop","snapshot":"disk"})",
           R"({"command":"mirror detach","path":"relative"})",
           R"({"command":"mirror attach","path":"/mirror"})",
           create + "-1}",
           create + "1.5}",
           create + "\"1\"}",
           create + "1e999}",
           create + "18446744073709551616}",
           create + "18446744073709551615}",
           create + R"(1,"compress":"rar"})",
           create + R"(1,"keep":{"last":1}})",
           create + R"(1,"min_saving_percent":100})",
           create + R"(1,"shard":null})",
           set + R"("commit_every_ms":1})",
           set + R"("commit_every_ms":18446744073709551615})",
           set + R"("keep":[1]})",
           set + R"("keep":{"last":4294967296}})",
           set + R"("keep":{"last":{"a":{}}}})",
           set + R"("keep":{"often":1}})"}) {
    const Json reply = execute(request);
    EXPECT_TRUE(reply.contains("error") && reply.contains("code")) << quote(request) << reply;
  }
  EXPECT_EQ(execute(R"({"command":"list"})"), before);
}

TEST_F(ControllerTest, ACheckReportsProgressAndEndsWhenItsCallerHasGone) {
  put("disk", 0, std::byte{1});
  Json progress;
  Caller caller{.progress = [&](const std::string& text) { progress = Json::parse(text); }};
  EXPECT_EQ(execute(R"({"command":"check"})", caller).at("damage_found"), 0);
  EXPECT_GT(progress.at("total_bytes"), 0);
  caller.is_gone = [] { return true; };
  EXPECT_EQ(execute(R"({"command":"check"})", caller).at("code"), "closed");
}

TEST_F(ControllerTest, AnUnfinishedMirrorIsGivenUpWhenItsCallerHasGone) {
  std::vector<std::byte> data(16 * kMiB);
  executor.chance().fill(data);
  ASSERT_TRUE(executor.run(store->attach({.name = "disk"}).value()->write(0, data)));
  options.attach_mirror = [this](Store& /*acting*/, const std::string& /*path*/, bool /*force*/) {
    return store->attach_mirror(std::make_unique<sim::SimDevice>(executor, spare_disk));
  };
  const std::string request = R"({"command":"mirror attach","path":"/spare"})";
  Caller caller{.is_gone = [] { return true; }, .may_name_files = true};
  EXPECT_EQ(execute(request, caller).value("code", ""), "closed");
  EXPECT_EQ(store->info().halves.size(), 1);
  caller.is_gone = [] { return false; };
  EXPECT_EQ(execute(request, caller).at("copies").at(1).at("state"), "current");
}

TEST_F(ControllerTest, ADiffFromPastTheEndIsEmpty) {
  ASSERT_TRUE(executor.run(store->commit("disk", {})));
  put("disk", 0, std::byte{1});
  const Json reply =
      execute(R"({"command":"diff","from":"disk@1","to":"disk","offset":18446744073709551615})");
  EXPECT_EQ(reply.at("extents"), Json::array());
  EXPECT_FALSE(reply.contains("next"));
}

}  // namespace
}  // namespace varve
