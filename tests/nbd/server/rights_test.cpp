// The access file, and the right that each control command needs.

#include <nlohmann/json.hpp>

#include "nbd/server/control/handlers.h"
#include "tests/store/simulated_store.h"

namespace varve {
namespace {

using Json = nlohmann::json;
using namespace std::string_literals;

Rights rights_in(const std::string& file, const std::string& user = "alice") {
  const AccessRules rules = parse_access_rules(file).value();
  return rights_of(&rules, {user});
}

TEST(AccessFile, TheHighestMatchingRightHoldsAndNothingElseIsAllowed) {
  const std::string file =
      "# USER RIGHT VOLUMES\n"
      "alice  manage  alice-* \"my disk\"  # hers\n"
      "alice  READ    golden alice-1\n"
      "ops    admin   *\n";
  EXPECT_EQ(rights_in(file).on("alice-1"), Right::manage);
  EXPECT_EQ(rights_in(file).on("my disk"), Right::manage);
  EXPECT_EQ(rights_in(file).on("golden"), Right::read);
  EXPECT_EQ(rights_in(file).on("golden2"), Right::none);
  EXPECT_EQ(rights_in(file).on("hers"), Right::none);
  EXPECT_FALSE(rights_in(file, "bob").has_any());
  EXPECT_FALSE(rights_in(file, "").has_any());
  EXPECT_TRUE(rights_in(file, "ops").has_everywhere(Right::admin));
}

TEST(AccessFile, IsTheSameHoweverAnEditorSavesIt) {
  const std::string latin1 =
      "# f\xFCr Zo\xEB\r\nalice\tread\xA0gr\xF6\xDF"
      "e\r\n";
  std::vector<std::string> files{latin1,
                                 "\xEF\xBB\xBF"
                                 "alice read größe",
                                 "#\ralice read “größe”\r"};
  for (const std::size_t width : {2U, 4U}) {
    std::string little;
    std::string big;
    for (const char letter : latin1) {
      little += letter + std::string(width - 1, '\0');
      big += std::string(width - 1, '\0') + letter;
    }
    const std::string zeroes(width - 2, '\0');
    files.insert(files.end(), {little, big, "\xFF\xFE"s.append(zeroes).append(little),
                               (zeroes + "\xFE\xFF").append(big)});
  }
  for (const std::string& file : files)
    EXPECT_EQ(rights_in(file).on("größe"), Right::read) << quote(file);
}

TEST(AccessFile, AFaultNamesItsLine) {
  for (const char* line : {"alice read", "alice raed disk", "alice read \"disk", "alice read a,b",
                           "* read disk", "alice read disk@7", "alice read a\1b"}) {
    const Result<AccessRules> rules = parse_access_rules("# rules\r\n\r\n"s + line);
    ASSERT_FALSE(rules) << line;
    EXPECT_TRUE(rules.error().message.starts_with("line 3 ")) << rules.error().message;
  }
}

struct Case {
  /// On the volumes, or with `is_for_store` on the pattern `*`.
  Right needs;
  std::string request;
  bool is_for_store = false;
  bool is_for_shard = false;
};

/// `$` stands for the name of a volume.
std::vector<Case> every_case() {
  const std::string holder = R"(","shard":"$","claim":1)";
  std::vector<Case> cases{
      {Right::none, R"("list")"},
      {Right::none, R"("lineages")"},
      {Right::none, R"("journal")"},
      {Right::none, R"("survey")"},
      {Right::read, R"("journal","name":"$")"},
      {Right::read, R"("stat","name":"$")"},
      {Right::read, R"("stat","name":"$@1")"},
      {Right::read, R"("traffic","name":"$")"},
      {Right::read, R"("diff","from":"$@1","to":"$")"},
      {Right::read,
       R"("delta","name":"$","epoch":1,"nonce":1,"base_epoch":0,"base_nonce":0,"offset":0)"},
      {Right::manage, R"("split","volume":"$","no_wait":true)"},
      {Right::manage, R"("resize","volume":"$","size_bytes":99999999)"},
      {Right::manage, R"("set","name":"$","compress":"none","exclusive":false)"},
      {Right::manage, R"("create","volume":"$-new","size_bytes":1)"},
      {Right::manage, R"("clone","snapshot":"$@1","volume":"$-clone")"},
      {Right::admin, R"("create","volume":"$-new","size_bytes":1,"quota_bytes":0)"},
      {Right::admin, R"("clone","snapshot":"$@1","volume":"$-clone","limit_iops":1)"},
      {Right::admin, R"("set","name":"$","reserve_bytes":0)"},
      {Right::admin, R"("set","name":"$","limit_bytes_per_second":0)"},
      {Right::admin, R"("evict","volume":"$")"}};
  for (const char* request : {R"("stat")", R"("traffic")", R"("check")", R"("scrub")",
                              R"("resize","size_bytes":1)", R"("set","scrub_every_ms":0)",
                              R"("mirror attach","path":"/a")", R"("mirror detach","path":"/a")"}) {
    cases.push_back({Right::admin, request, true});
  }
  const auto add_for_shard = [&](Right needs, const std::vector<std::string>& requests) {
    for (const std::string& request : requests) cases.push_back({needs, request, false, true});
  };
  add_for_shard(Right::read,
                {R"("survey","name":"$")", R"("history","name":"$","from":0)",
                 R"("await","name":"$","nonce":1)", R"("members","snapshot":"$@1")",
                 R"("hold","name":"$","key":"k","epoch":1)", R"("group state","name":"$")"});
  add_for_shard(Right::write, {R"("flush","name":"$")"});
  add_for_shard(
      Right::manage,
      {R"("commit","name":"$")",
       R"("abort","name":"$")",
       R"("rollback","name":"$")",
       R"("slip","name":"$","epoch":9,"dry_run":true)",
       R"("drop","snapshot":"$@1","dry_run":true)",
       R"("label","snapshot":"$@1")",
       R"("protect","snapshot":"$@1","off":true)",
       R"("set","name":"$","keep":{"last":1},"dry_run":true)",
       R"("remove","volume":"$","force":true,"dry_run":true)",
       R"("rename","volume":"$","new_name":"$")",
       R"("reset","volume":"$","from":"$@9")",
       R"("create","volume":"$-more","size_bytes":0,"shard":"$")",
       R"("rewind","name":"$","epoch":1,"nonce":1,"hce_nonce":1)",
       R"("follow","volume":"$","name":"$","shard":"$","lineage":{"id":2,"renamed_in":0})",
       R"("lease take","name":"$","shard":"$","size_bytes":1,"base":1,"goal":1)",
       R"("lease shape","lease":1,"name":"$","shard":"$","size_bytes":1)",
       R"("lease remove","lease":1,"name":"$")",
       R"("lease remember","lease":1,"shard":"$","memo":"")",
       R"("lease commit","lease":1,"shard":"$","epoch":9,"nonce":1,"time":0)",
       R"("group claim","shard":"$","term_ms":500)",
       R"("group watch)" + holder,
       R"("group release)" + holder,
       R"("group resume)" + holder,
       R"("group seal)" + holder + R"(,"round":1)",
       R"("group decide)" + holder + R"(,"round":1)",
       R"("group cancel)" + holder + R"(,"round":1)",
       R"("group settle)" + holder + R"(,"round":1,"ids":[],"addresses":[])",
       R"("group grant)" + holder + R"(,"volume":"$","least_bytes":1,"wanted_bytes":1,"wait_ms":0)",
       encode_request(GroupBatchRequest{{"$", ClaimId{1}}}),
       encode_request(GroupBeginRequest{{"$", ClaimId{1}}})});
  return cases;
}

class RightsTest : public SimulatedStore {
 protected:
  /// "disk" comes from "secret", has a clone "secret-twin", and shares a shard with "log".
  void SetUp() override {
    SimulatedStore::SetUp();
    const auto must = [this](auto call) { executor.must(std::move(call)); };
    must(store->rename("disk", "secret"));
    must(store->commit("secret", {}));
    must(store->clone(parse_export_name("secret@1").value(), "disk", ""));
    must(store->create({.name = "log", .size_bytes = 1, .shard = "disk"}));
    for (int i = 0; i < 2; ++i) must(store->commit("disk", {}));
    must(store->clone(parse_export_name("disk@1").value(), "secret-twin", ""));
  }

  static Json request_for(const std::string& pattern, const std::string& volume) {
    std::string text = pattern.starts_with('{') ? pattern : R"({"command":)" + pattern + '}';
    for (std::size_t at = 0; (at = text.find('$')) != std::string::npos;)
      text.replace(at, 1, volume);
    return Json::parse(text);
  }
  std::string reply_to(const Json& request, const Rights& rights) {
    Controller controller(executor, *store, *scheduler, {});
    return executor.run(controller.execute(request.dump(), {.rights = rights}));
  }
  static bool is_refusal(const std::string& reply) {
    return reply.find("lacks the right") != std::string::npos;
  }
};

TEST_F(RightsTest, TheTableHasEveryCommand) {
  std::set<std::string> covered;
  for (const Case& each : every_case())
    covered.insert(request_for(each.request, "disk").at("command").get<std::string>());
  const std::vector<std::string_view> commands = control_commands();
  EXPECT_EQ(covered, std::set<std::string>(commands.begin(), commands.end()));
}

TEST_F(RightsTest, EachCommandNeedsExactlyItsRight) {
  for (const Case& each : every_case()) {
    const Json request = request_for(each.request, "disk");
    for (const Right right :
         {Right::none, Right::read, Right::write, Right::manage, Right::admin}) {
      const bool is_enough = right >= each.needs;
      const std::string reply = reply_to(request, {"alice", {{right, "disk*"}, {right, "log"}}});
      EXPECT_EQ(is_refusal(reply), !is_enough || each.is_for_store)
          << request << name_for(right) << reply;
      EXPECT_EQ(reply.find("secret"), std::string::npos) << request << reply;
      EXPECT_EQ(is_refusal(reply_to(request, {"alice", {{right, "*"}}})), !is_enough) << request;
      const std::string alone = reply_to(request, {"alice", {{right, "disk*"}}});
      EXPECT_EQ(is_refusal(alone), !is_enough || each.is_for_store || each.is_for_shard)
          << request << alone;
      EXPECT_EQ(alone.find("log\""), std::string::npos) << request << alone;
    }
  }
}

TEST_F(RightsTest, OnlyAnAdminRaisesAFullReservationByGoingBack) {
  const auto must = [this](auto call) { executor.must(std::move(call)); };
  must(store->resize("disk", kKiB, true));
  must(store->commit("disk", {}));
  must(store->set("disk", {kReserve, Reservation{.is_full = true}}));
  const Json request = request_for(R"("rollback","name":"$","to":"2","force":true)", "disk");
  EXPECT_TRUE(is_refusal(reply_to(request, {"alice", {{Right::manage, "*"}}})));
  EXPECT_FALSE(is_refusal(reply_to(request, {"alice", {{Right::admin, "*"}}})));
}

TEST_F(RightsTest, NoReplyTellsWhetherAHiddenVolumeExists) {
  const Rights rights("alice", {{Right::admin, "disk*"}, {Right::admin, "log"}});
  for (const Case& each : every_case()) {
    std::string absent = reply_to(request_for(each.request, "secrex"), rights);
    for (std::size_t at = 0; (at = absent.find("secrex")) != std::string::npos;)
      absent[at + 5] = 't';
    EXPECT_EQ(reply_to(request_for(each.request, "secret"), rights), absent);
  }
  for (const char* request :
       {R"("stat","name":"disk-typo")", R"("group state","name":"")", R"("survey","id":1)",
        R"("rewind","name":"disk","epoch":1,"nonce":1,"hce_nonce":1)"}) {
    EXPECT_EQ(reply_to(request_for(request, ""), rights).find("secret"), std::string::npos)
        << request;
  }
  for (const char* request : {R"("clone","snapshot":"secret@1","volume":"disk2")",
                              R"("rename","volume":"disk","new_name":"theirs")",
                              R"("reset","volume":"log","from":"secret@1","force":true)",
                              R"("create","volume":"disk2","size_bytes":1,"shard":"secret")"}) {
    EXPECT_TRUE(is_refusal(reply_to(request_for(request, ""), rights))) << request;
  }
}

}  // namespace
}  // namespace varve
