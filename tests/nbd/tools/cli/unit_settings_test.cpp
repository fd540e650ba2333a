// The server's check of /etc/varve/NAME.conf. tests/system/guest/late.sh has it under systemd.

#include "nbd/server/host/unit_settings.h"

#include <unistd.h>

#include <filesystem>

#include "tests/nbd/tools/cli/program_test.h"

namespace varve::test {
namespace {

class UnitSettingsTest : public ProgramTest {
 protected:
  /// With the environment that the unit has if systemd takes nothing but OPTIONS from the file.
  [[nodiscard]] Arguments as_the_unit() const {
    return {"env",
            "VARVE_UNIT_SETTINGS=" + settings,
            "STORE=/var/lib/varve/main.varve",
            "OPTIONS=--create disk:1M",
            "CEPH_CONF=/etc/c",
            "NOTE=a",
            varve_program(),
            "serve",
            store,
            "--create",
            "disk:1M",
            "--unix",
            scratch.path("socket")};
  }

  std::string settings = scratch.path("main.conf");
};

TEST_F(UnitSettingsTest, ValuesAreReadAsSystemdReadsThem) {
  for (const auto& [text, value] : std::vector<std::pair<std::string, std::string>>{
           {"A=b c \r\n", "b c"},
           {"\xEF\xBB\xBF# remark\r\n\r\n ; another\n\tA = b", "b"},
           {"A='b \\' \"c\\\"\\d\" e 'f'\n", "b \\c\"\\de 'f'"},
           {"A=b \\\n  c\\ \n", "b   c "},
           {"A=\"b\\\nc\nd\"", "bc\nd"},
           {"A=\n", ""},
       }) {
    const Result<std::vector<Assignment>> parsed = parse_environment_file(text);
    ASSERT_TRUE(parsed && parsed->size() == 1) << text;
    EXPECT_EQ(parsed->front().name, "A");
    EXPECT_EQ(parsed->front().value, value);
  }
}

TEST_F(UnitSettingsTest, AFileThatSystemdWouldMisreadIsRefusedAndNoStoreIsMade) {
  for (const auto& [text, cause] : std::vector<std::pair<std::string, std::string>>{
           {"\xEF\xBB\xBFSTORE=/srv/a\n", "line 1: systemd skips a line that starts with a byte"},
           {"\r\n# a\r\nexport STORE=/srv/a\r\n",
            "line 3: systemd skips a line that starts with 'e"},
           {std::string("\xFF\xFES\0T\0", 6), "UTF-16"},
           {"STORE /srv/a\n", "not NAME=VALUE"},
           {"OPTIONS=--create \\\r\n disk:1M\r\n", "not CRLF"},
           {"\xC2\xA0STORE=/srv/a\n", "only a name"},
           {"OPTIONS='--create disk:1M\nSTORE=/srv/a\n", "quote is not closed"},
           {"Store=/srv/a\n", "no setting Store; write STORE="},
           {"Environment=STORE=/srv/a\n", "no setting Environment; write STORE="},
           {"OPTION=--create disk:1M\n", "no setting OPTION; write OPTIONS="},
           {"STORE=/srv/a\nSTORE=/srv/b\n", "line 2: STORE is set in line 1 too"},
           {"STORE=/srv/a # the big disk\n", "reads STORE as '/srv/a # the big disk'"},
           {"STORE=/srv/$NAME\n", "reads STORE as"},
           {"STORE=a.varve\n", "absolute path"},
           {"# C:\\\nSTORE=/srv/a\n", "line 2: systemd has not passed STORE on"},
       }) {
    write_file(settings, text);
    EXPECT_TRUE(refused(run(as_the_unit()), cause, 2));
    ASSERT_FALSE(file_exists(store)) << text;
  }
}

TEST_F(UnitSettingsTest, AFileThatNobodyCanReadIsRefused) {
  std::filesystem::create_symlink(scratch.path("nowhere"), settings);
  EXPECT_TRUE(refused(run(as_the_unit()), "No such file", 2));
  std::filesystem::create_directory(scratch.path("nowhere"));
  EXPECT_TRUE(refused(run(as_the_unit()), "Is a directory", 2));
}

TEST_F(UnitSettingsTest, AnUntidyFileThatSystemdReadsWellIsAccepted) {
  write_file(
      settings,
      "\xEF\xBB\xBF# caf\xE9\r\n OPTIONS = \"--create disk:1M\" \r\nCEPH_CONF=/etc/c\r\nNOTE=a");
  const Process served(as_the_unit());
  EXPECT_TRUE(eventually([&] { return has_words(served.err(), "ready"); }));
}

TEST_F(UnitSettingsTest, AFileThatIsClosedToTheServerLetsItServeAStoreButNotMakeOne) {
  write_file(settings, "OPTIONS=--create disk:1M\n");
  std::filesystem::permissions(settings, std::filesystem::perms::none);
  const Arguments unprivileged =
      ::geteuid() == 0 ? Arguments{"setpriv", "--bounding-set=-all", "--inh-caps=-all"}
                       : Arguments{};
  EXPECT_TRUE(refused(run(unprivileged + as_the_unit()), "cannot read"));
  ASSERT_FALSE(file_exists(store));
  make_store();
  const Process served(unprivileged + as_the_unit());
  EXPECT_TRUE(eventually([&] { return has_words(served.err(), "ready"); }));
}

}  // namespace
}  // namespace varve::test
