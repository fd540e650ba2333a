// What users other than the server's own can and cannot do.

#include <fmt/core.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>

#include "iouring/address.h"
#include "nbd/protocol/local/identity.h"
#include "tests/nbd/tools/cli/program_test.h"

namespace varve::test {
namespace {

/// Has a user who is neither root nor the owner of anything.
class OtherUserTest : public ProgramTest {
 protected:
  static constexpr uid_t kUser = 54321;
  static constexpr gid_t kGroup = 54322;

  void SetUp() override {
    if (::geteuid() != 0) GTEST_SKIP() << "acting as another user needs root";
    make_store();
    std::filesystem::copy_file(varve_program(), scratch.path("varve"));
    ASSERT_EQ(::chmod(scratch.path().c_str(), 0755), 0);
  }

  void share_store(mode_t mode) const {
    ASSERT_EQ(::chown(store.c_str(), 0, kGroup), 0);
    ASSERT_EQ(::chmod(store.c_str(), mode), 0);
  }

  [[nodiscard]] Outcome as_other(const Arguments& arguments) const {
    return run(Arguments{"setpriv", fmt::format("--reuid={}", kUser),
                         fmt::format("--regid={}", kUser), fmt::format("--groups={}", kGroup),
                         scratch.path("varve")} +
               arguments);
  }
};

TEST_F(OtherUserTest, WhoMayOnlyReadCanLookEvenAfterACrash) {
  serve();
  write("disk", 0, "x");
  text("commit", {"disk"});
  server->kill();
  share_store(0640);
  EXPECT_TRUE(has_words(as_other({"stat", store, "disk"}).out, "snapshot"));
  EXPECT_EQ(as_other({"diff", store, "disk@1", "disk"}).out, "No changes.\n");
  EXPECT_EQ(as_other({"check", store}).status, 0);
  EXPECT_TRUE(refused(as_other({"commit", store, "disk"}), "who may write"));
}

TEST_F(OtherUserTest, ASocketThatIsDeniedIsNotBlamedOnTheServer) {
  serve();
  ASSERT_EQ(::chmod(server->socket().c_str(), 0600), 0);
  const Outcome denied = as_other({"list", server->uri()});
  EXPECT_TRUE(refused(denied, "may not open"));
  EXPECT_EQ(denied.err.find("running"), std::string::npos) << denied;
}

TEST_F(OtherUserTest, AServerObeysOnlyThoseWhoMayWriteTheStore) {
  serve();
  share_store(0646);
  EXPECT_TRUE(refused(as_other({"commit", store, "disk"}), "who may write"));
  share_store(0660);
  EXPECT_EQ(as_other({"commit", store, "disk"}).status, 0);
  EXPECT_TRUE(refused(as_other({"mirror", "attach", store, scratch.path("mirror")}), "root"));
  EXPECT_FALSE(file_exists(scratch.path("mirror")));
}

TEST_F(OtherUserTest, AnAccessControlListCountsAndItsMaskIsNotTheGroup) {
  serve();
  share_store(0640);
  must_run({"setfacl", "-m", fmt::format("user:{}:rw", kUser + 9), store});
  EXPECT_TRUE(refused(as_other({"commit", store, "disk"}), "who may write"));
  must_run({"setfacl", "-m", fmt::format("user:{}:rw", kUser), store});
  EXPECT_EQ(as_other({"commit", store, "disk"}).status, 0);
}

TEST_F(OtherUserTest, ASquatterOnTheRendezvousNeitherStopsTheServerNorGetsCommands) {
  const Address name = Address::unix_abstract("varve/" + identity_of(store) + "/").value();
  const Descriptor squatter(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0), "socket");
  ASSERT_EQ(::bind(squatter.get(), name.data(), name.size()), 0);
  ASSERT_EQ(::seteuid(kUser), 0);  // A listener has the credentials of this moment.
  const int listening = ::listen(squatter.get(), 100);
  ASSERT_EQ(::seteuid(0), 0);
  ASSERT_EQ(listening, 0);

  EXPECT_EQ(json("commit", {"disk"}).at("epoch"), 1);
  serve();
  EXPECT_EQ(json("commit", {"disk"}).at("epoch"), 2);
}

TEST_F(OtherUserTest, UnderRulesALocalUserHasHerRightsWhateverTheFileAllows) {
  text("create", {"theirs", "--size", "1M"});
  write_file(scratch.path("rules"), fmt::format("local:{} manage disk\n", kUser));
  serve({"--access", scratch.path("rules")});
  for (const mode_t mode : {0640U, 0660U}) {
    share_store(mode);
    EXPECT_EQ(as_other({"commit", store, "disk"}).status, 0);
    EXPECT_TRUE(refused(as_other({"commit", store, "theirs"}), "lacks the right"));
    EXPECT_TRUE(refused(as_other({"scrub", store}), "the whole store"));
  }
}

}  // namespace
}  // namespace varve::test
