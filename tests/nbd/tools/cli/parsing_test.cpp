// The pure parts: quantities, command lines, tables and the keep rule.

#include <gtest/gtest.h>

#include <random>

#include "nbd/client/control_client.h"
#include "nbd/server/host/provision.h"
#include "nbd/tools/cli/command_line.h"
#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/cli/text_table.h"
#include "nbd/tools/cli/views.h"
#include "store/epoch/retention.h"

namespace varve {
namespace {

using namespace std::chrono_literals;

TEST(Quantities, SizesAreWhatPeopleType) {
  const std::vector<std::pair<std::string, std::uint64_t>> sizes{
      {"512", 512},
      {"0", 0},
      {"512B", 512},
      {"64k", 64 * kKiB},
      {"10G", 10 * kGiB},
      {"10GiB", 10 * kGiB},
      {"10GB", 10 * kGiB},
      {" 10 gb ", 10 * kGiB},
      {"10Gi", 10 * kGiB},
      {"1.5T", 1536 * kGiB},
      {".5m", 512 * kKiB},
      {"0.1k", 102},
      {"010", 10},
      {"4E", std::uint64_t{1} << 62U},
      {"9007199254740993", 9007199254740993}};
  for (const auto& [text, bytes] : sizes) EXPECT_EQ(parse_size(text), bytes) << text;
}

TEST(Quantities, AnythingElseIsNoSize) {
  for (const char* text :
       {"", " ", "G", "-1", "+1", "1.5", "1,5G", "1.2.3G", "10X", "10Gx", "1 0", "0x10", "1e9", ".",
        "8E", "99999999999999999999999999999999999999999E"}) {
    EXPECT_FALSE(parse_size(text)) << text;
  }
}

TEST(Quantities, TimesAreWhatPeopleType) {
  const std::vector<std::pair<std::string, std::chrono::milliseconds>> times{
      {"30", 30s},     {"500ms", 500ms}, {"0.25s", 250ms}, {"5m", 5min},
      {"5 Min", 5min}, {"1.5h", 90min},  {"1h30m", 90min}, {"1h 30m", 90min},
      {"2 days", 48h}, {"1w", 168h},     {"0", 0s},        {"off", 0s}};
  for (const auto& [text, time] : times) {
    EXPECT_EQ(parse_time(text), time) << text;
    EXPECT_EQ(parse_time(show_time(time)), time) << text;
  }
  for (const char* text : {"", "m", "-5s", "5x", "1h30", "5 5s", "0.1ms", "9999w", "1:30"}) {
    EXPECT_FALSE(parse_time(text)) << text;
  }
}

TEST(Quantities, KeepRulesNameEachCountOnce) {
  const KeepRule rule{.last = 10, .hourly = 24, .yearly = 1};
  EXPECT_EQ(parse_keep_rule("Hourly = 24, last=10 yearly=1"), rule);
  EXPECT_EQ(show_keep_rule(rule), "last=10,hourly=24,yearly=1");
  EXPECT_EQ(parse_keep_rule("all"), KeepRule{});
  for (const char* text : {"", "10", "last", "last=", "last=-1", "last=0", "last=1,last=2", "none",
                           "often=3", "last=4294967296", "last=1;daily=2"}) {
    EXPECT_FALSE(parse_keep_rule(text)) << text;
  }
}

TEST(Quantities, SizesAreShownInRoundUnits) {
  EXPECT_EQ(show_size(1023), "1023 B");
  EXPECT_EQ(show_size(10 * kGiB), "10 GiB");
  EXPECT_EQ(show_size(1536 * kGiB), "1.5 TiB");
  EXPECT_EQ(show_size(kMiB - 1), "1 MiB");
  EXPECT_EQ(show_size(~std::uint64_t{0}), "16 EiB");
}

TEST(Tables, ColumnsAlignByWidthOnTheScreen) {
  TextTable table("<><");
  table.add({"äö", "1", "x"});
  table.add({"日本", "100", ""});
  EXPECT_EQ(table.text(), "äö      1  x\n日本  100\n");
  EXPECT_EQ(epoch_list({Epoch{1}, Epoch{2}, Epoch{3}, Epoch{7}, Epoch{9}, Epoch{10}}),
            "1-3, 7, 9-10");
}

template <typename Request>
Request request_from(const std::vector<std::string>& words,
                     std::span<const CommandSpec> commands = all_commands()) {
  Invocation invocation;
  const Result<> parsed = parse_command_line(words, invocation, commands);
  EXPECT_TRUE(parsed) << parsed.error().message;
  EXPECT_EQ(invocation.store, "s");
  return std::any_cast<Request>(invocation.request);
}

TEST(CommandLine, BecomesARequest) {
  EXPECT_EQ(encode_request(request_from<CreateRequest>(
                {"--json", "create", "--size=1k", "s", "d", "--shard", "list"})),
            R"({"command":"create","shard":"list","size_bytes":1024,"volume":"d"})");
}

TEST(CommandLine, ANameMayLookLikeACommandOrAnOption) {
  EXPECT_EQ(request_from<FlushRequest>({"flush", "s", "help"}).name, "help");
  EXPECT_EQ(request_from<FlushRequest>({"flush", "s", "--", "--json"}).name, "--json");
  EXPECT_EQ(request_from<CloneRequest>({"clone", "s", "d@1", "e", "--shard", "[a,b]"}).shard,
            "[a,b]");
}

TEST(CommandLine, ARepeatedOptionTakesOneValueEachTime) {
  struct Listen {
    std::vector<std::string> on;
  };
  const std::vector<CommandSpec> commands{
      CommandOf<Listen>{.name = "listen",
                        .parameters = {{"--on ADDRESS", &Listen::on, ""}},
                        .run = [](Invocation&, const Listen&) { return Result<>(); }}};
  EXPECT_EQ(request_from<Listen>({"listen", "--on", "[::1]", "s", "--on", ":1"}, commands).on,
            (std::vector<std::string>{"[::1]", ":1"}));
}

TEST(CommandLine, EverySettingHasItsOwnFlagFieldAndPhrase) {
  const std::map<Setting::Type, std::string> samples{
      {Setting::Type::compression, "zstd:3"}, {Setting::Type::percent, "17%"},
      {Setting::Type::interval, "5m"},        {Setting::Type::keep_rule, "daily=2"},
      {Setting::Type::reservation, "full"},   {Setting::Type::size, "3M"},
      {Setting::Type::count, "70"},           {Setting::Type::on_off, "on"}};
  for (const Setting* setting : kSettings) {
    const std::string& text = samples.at(setting->type);
    const auto sent = request_from<SetRequest>({"set", "s", "d", std::string(setting->flag), text});
    const SetRequest received = decode_reply<SetRequest>(encode_request(sent)).value();
    EXPECT_EQ(received.settings, Settings().set_value(*setting, sent.settings.value(*setting)));
    EXPECT_FALSE(setting->phrase.empty()) << setting->flag;
    EXPECT_TRUE(phrase_of(*setting, received.settings).ends_with(' ' + text)) << setting->flag;
  }
}

TEST(CommandLine, EveryExampleInTheHelpParses) {
  for (const CommandSpec& command : all_commands()) {
    for (const std::string_view example : command.examples) {
      std::istringstream line(
          fmt::format("{} {}", command.name, example.substr(0, example.find_first_of("<|"))));
      const std::vector<std::string> words{std::istream_iterator<std::string>(line), {}};
      Invocation invocation;
      EXPECT_TRUE(parse_command_line(words, invocation)) << line.str();
      EXPECT_EQ(invocation.command, &command) << line.str();
    }
  }
}

TEST(CommandLine, OnlyNbdSchemesAreUris) {
  EXPECT_TRUE(is_nbd_uri("nbd://localhost"));
  EXPECT_TRUE(is_nbd_uri("nbds+unix:///?socket=a"));
  EXPECT_FALSE(is_nbd_uri("nbd"));
  EXPECT_FALSE(is_nbd_uri("nbd+store"));
  EXPECT_FALSE(is_nbd_uri("./nbd://x"));
}

TEST(Provision, AStoreHasRoomForSnapshotsWithinWhatAHostAllows) {
  constexpr std::uint64_t kHost = 1000 * kGiB;
  EXPECT_EQ(default_store_bytes(1, kHost), 4 * kGiB);
  EXPECT_EQ(default_store_bytes(10 * kGiB, kHost), 40 * kGiB);
  EXPECT_EQ(default_store_bytes(std::uint64_t{1} << 62U, kHost), kHost);
  EXPECT_EQ(default_store_bytes(std::uint64_t{1} << 62U, 100 * kHost), 8192 * kGiB);
}

/// Epochs from 1 on, the first at midnight on Friday, 30 December 2022.
std::vector<SnapshotInfo> snapshots_every(std::chrono::seconds step, std::uint64_t count) {
  WallTime time = std::chrono::sys_days(2022y / 12 / 30);
  std::vector<SnapshotInfo> snapshots;
  for (std::uint64_t epoch = 1; epoch <= count; ++epoch, time += step) {
    snapshots.push_back({.epoch = Epoch{epoch}, .time = time});
  }
  return snapshots;
}

std::vector<std::uint64_t> thin_out(std::vector<SnapshotInfo>& snapshots, const KeepRule& rule) {
  const std::vector<Epoch> expired = expired_snapshots(snapshots, rule);
  std::erase_if(snapshots, [&](const SnapshotInfo& snapshot) {
    return std::ranges::binary_search(expired, snapshot.epoch);
  });
  std::vector<std::uint64_t> kept;
  kept.reserve(snapshots.size());
  for (const SnapshotInfo& snapshot : snapshots) kept.push_back(raw(snapshot.epoch));
  return kept;
}

TEST(Retention, EachTermKeepsTheNewestOfItsPeriods) {
  using Kept = std::vector<std::uint64_t>;
  const auto kept = [](std::chrono::seconds step, std::uint64_t count, const KeepRule& rule) {
    std::vector<SnapshotInfo> snapshots = snapshots_every(step, count);
    return thin_out(snapshots, rule);
  };
  EXPECT_EQ(kept(1s, 3, {}), (Kept{1, 2, 3}));
  EXPECT_EQ(kept(0s, 5, {.last = 2}), (Kept{4, 5}));
  EXPECT_EQ(kept(20min, 10, {.last = 2, .hourly = 3}), (Kept{6, 9, 10}));
  EXPECT_EQ(kept(6h, 10, {.daily = 9}), (Kept{4, 8, 10}));
  EXPECT_EQ(kept(24h, 12, {.weekly = 3}), (Kept{3, 10, 12}));
  EXPECT_EQ(kept(24h, 40, {.monthly = 3}), (Kept{2, 33, 40}));
  EXPECT_EQ(kept(24h, 40, {.yearly = 5}), (Kept{2, 40}));
  EXPECT_EQ(kept(100h, 4, {.hourly = 3}), (Kept{2, 3, 4}));
}

TEST(Retention, LabelledSnapshotsStayAndTakeNoPlace) {
  std::vector<SnapshotInfo> snapshots = snapshots_every(1s, 5);
  snapshots[0].label = "first";
  snapshots[4].label = "newest";
  EXPECT_EQ(thin_out(snapshots, {.last = 1}), (std::vector<std::uint64_t>{1, 4, 5}));
}

TEST(Retention, ThinningAtEveryCommitKeepsWhatThinningOnceWould) {
  std::mt19937 random(1);  // NOLINT(cert-msc32-c,cert-msc51-cpp): the test must repeat.
  const auto few = [&random] { return static_cast<std::uint32_t>(random() % 4); };
  for (int turn = 0; turn < 50; ++turn) {
    const KeepRule rule{few(), few(), few(), few(), few(), few()};
    std::vector<SnapshotInfo> all = snapshots_every(std::chrono::seconds(random() % 200'000), 60);
    std::vector<SnapshotInfo> growing;
    for (const SnapshotInfo& snapshot : all) {
      growing.push_back(snapshot);
      ASSERT_EQ(thin_out(growing, rule).back(), raw(snapshot.epoch));
    }
    EXPECT_EQ(thin_out(growing, rule), thin_out(all, rule)) << turn;
  }
}

}  // namespace
}  // namespace varve
