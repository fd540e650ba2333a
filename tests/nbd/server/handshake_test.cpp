#include <tuple>

#include "tests/nbd/server/served_disk.h"

namespace varve::test {
namespace {

using Names = std::vector<std::string>;

constexpr std::uint64_t kWritableFlags = 0xd6d;
constexpr std::uint64_t kSnapshotFlags = 0x50f;
constexpr std::uint64_t kDfFlag = 0x80;
constexpr std::uint64_t kMultiConnFlag = 0x100;

class HandshakeTest : public ServedDisk {
 protected:
  HandshakeTest() { client.greet(); }

  /// The item of that type in the answer to INFO, without the type.
  std::string info(std::string_view name, std::uint16_t type) {
    for (const std::string& item : client.option(kInfo, export_query(name, {type})).items) {
      if (number_at(item, 0, 2) == type) return item.substr(2);
    }
    return "missing";
  }

  std::uint64_t flags_of(std::string_view name) { return number_at(info(name, 0), 8, 2); }

  /// Listed exports and contexts both come behind four bytes.
  Names names_in(std::uint32_t option, const std::string& data = "") {
    OptionAnswer answer = client.option(option, data);
    EXPECT_EQ(answer.type, kAck) << answer.text;
    for (std::string& item : answer.items) item.erase(0, 4);
    return answer.items;
  }

  Names listed(std::string_view name, const Names& queries) {
    return names_in(kListContexts, context_query(name, queries));
  }

  RawClient client{socket};
};

TEST_F(HandshakeTest, ExportNameIsPaddedUnlessTheClientDeclines) {
  const std::string properties = big_endian(kDiskBytes, 8) + big_endian(kWritableFlags, 2);
  for (const std::uint32_t flags : {0U, 1U, 3U}) {
    RawClient other(socket);
    other.greet(flags);
    other.send(option_header(kExportName, 4) + "disk");
    const std::string expected = properties + zeroes(flags == 3 ? 0 : 124);
    EXPECT_EQ(other.receive(expected.size()), expected);
    EXPECT_EQ(other.error_of({kRead, 0, 512}), 0);
  }
}

TEST_F(HandshakeTest, UnknownExportNameHangsUpAndIsLogged) {
  client.send(option_header(kExportName, 5) + "no\npe");
  EXPECT_TRUE(client.is_hung_up_on());
  EXPECT_NE(server.log().find("'no\\x0ape'"), std::string::npos) << server.log();
}

TEST_F(HandshakeTest, InfoTellsSizeFlagsAndBlockSizes) {
  commit({"--label", "nightly"});
  EXPECT_EQ(number_at(info("disk", 0), 0, 8), kDiskBytes);
  EXPECT_EQ(info("disk", 3), big_endian(1, 4) + big_endian(4096, 4) + big_endian(32 * kMiB, 4));
  EXPECT_EQ(info("disk", 999), "missing");
  for (const char* name : {"", "disk", "disk+9"}) EXPECT_EQ(flags_of(name), kWritableFlags) << name;
  for (const char* name : {"disk@1", "disk@nightly"}) EXPECT_EQ(flags_of(name), kSnapshotFlags);

  EXPECT_EQ(client.option(kStructuredReply).type, kAck);
  EXPECT_EQ(flags_of("disk"), kWritableFlags | kDfFlag);
}

TEST_F(HandshakeTest, AliasesTellTheirCanonicalName) {
  commit();
  EXPECT_EQ(info("", 1), "disk");
  EXPECT_EQ(info("disk@hce", 1), "disk@1");
}

TEST_F(HandshakeTest, NameThatMovesOffersNoMultiConn) {
  commit();
  EXPECT_EQ(flags_of("disk@hce"), kSnapshotFlags & ~kMultiConnFlag);
}

TEST_F(HandshakeTest, UnknownNamesGetAShortHelpfulMessageAndAnotherTry) {
  commit();
  for (const std::string& name : Names{"nope", "disk@2", "disk@nope", "disk@", "disk+", "disk+1",
                                       "disk+99999999999", "\xff\n", std::string(4096, 'x')}) {
    const OptionAnswer answer = client.option(kGo, export_query(name));
    EXPECT_EQ(answer.type, kErrUnknown) << name;
    EXPECT_GT(answer.text.size(), 20U) << name;
    EXPECT_LE(answer.text.size(), 512U);
    EXPECT_EQ(answer.text.find_first_of("\n\xff"), std::string::npos);
  }
  EXPECT_NE(client.option(kGo, export_query("nope")).text.find("disk"), std::string::npos);
  EXPECT_EQ(client.option(kGo, export_query("disk")).type, kAck);
  EXPECT_EQ(client.error_of({kRead, 0, 1}), 0);
}

TEST_F(HandshakeTest, EmptyNameNeedsExactlyOneVolume) {
  varve_ok({"create", store, "second", "--size", "1M"});
  EXPECT_EQ(client.option(kGo, export_query("")).type, kErrUnknown);
}

TEST_F(HandshakeTest, ListGivesVolumesAndTheSnapshotsThatHoldThem) {
  commit({"--label", "nightly"});
  varve_ok({"create", store, "later", "--size", "1M", "--shard", "disk"});
  commit();
  EXPECT_EQ(names_in(kList),
            (Names{"disk", "disk@1", "disk@nightly", "disk@2", "later", "later@2"}));
}

TEST_F(HandshakeTest, ListGoesOnOverSeveralPages) {
  Names expected{"disk"};
  for (int number = 100; number < 165; ++number) {
    expected.push_back("v" + std::to_string(number));
    varve_ok({"create", store, expected.back(), "--size", "1M"});
  }
  RawClient fresh(socket);
  fresh.greet();
  const OptionAnswer answer = fresh.option(kList);
  ASSERT_EQ(answer.items.size(), expected.size());
  EXPECT_EQ(answer.items.back().substr(4), expected.back());
}

TEST_F(HandshakeTest, AbortIsAcknowledgedEvenWithData) {
  EXPECT_EQ(client.option(kAbort, "bye").type, kAck);
  EXPECT_TRUE(client.is_hung_up_on());
}

TEST_F(HandshakeTest, BadOptionsAreRefusedAndNegotiationGoesOn) {
  const std::string good = export_query("disk");
  const std::vector<std::tuple<std::uint32_t, std::string, std::uint64_t>> cases{
      {kStartTls, "", kErrUnsupported},
      {kExtendedHeaders, "", kErrUnsupported},
      {12345, std::string(100'000, 'x'), kErrUnsupported},
      {kList, "x", kErrInvalid},
      {kStructuredReply, "x", kErrInvalid},
      {kGo, "", kErrInvalid},
      {kGo, good + "x", kErrInvalid},
      {kGo, good.substr(0, good.size() - 1), kErrInvalid},
      {kGo, big_endian(0xffffffff, 4) + "disk" + big_endian(0, 2), kErrInvalid},
      {kInfo, export_query(std::string(4097, 'x')), kErrInvalid},
      {kInfo, export_query(std::string("disk\0", 5)), kErrInvalid},
      {kGo, std::string(16 * kKiB + 1, 'x'), kErrTooBig},
      {kSetContexts, context_query("disk", {"base:allocation"}), kErrInvalid},
      {kListContexts, context_query("disk", {}) + "x", kErrInvalid},
      {kListContexts, big_endian(0, 4) + big_endian(0xffffffff, 4), kErrInvalid},
      {kListContexts, context_query("nope", {}), kErrUnknown},
  };
  for (const auto& [option, data, expected] : cases) {
    EXPECT_EQ(client.option(option, data).type, expected) << option << " of " << data.size();
  }
  EXPECT_EQ(client.option(kGo, good).type, kAck);
}

TEST_F(HandshakeTest, NonsenseCostsOnlyThatConnection) {
  const std::string flags = big_endian(3, 4);
  for (const std::string& bytes :
       {big_endian(7, 4), std::string("GET / HTTP/1.1\r\n\r\n"), flags + noise(16, 1),
        flags + option_header(kGo, 0xffffffff), flags + option_header(kExportName, 4097)}) {
    RawClient other(socket);
    other.send(bytes);
    EXPECT_TRUE(other.is_hung_up_on());
  }
  EXPECT_EQ(client.option(kGo, export_query("disk")).type, kAck);
}

TEST_F(HandshakeTest, OneDirtyBitmapIsListedAgainstThePreviousSnapshot) {
  EXPECT_EQ(listed("disk", {}), Names{"base:allocation"});
  for (int epoch = 1; epoch <= 3; ++epoch) commit();
  EXPECT_EQ(listed("disk", {}), (Names{"base:allocation", "qemu:dirty-bitmap:3"}));
  EXPECT_EQ(listed("disk", {"base:", "base:allocation"}), Names{"base:allocation"});
  EXPECT_EQ(listed("disk@3", {"qemu:"}), Names{"qemu:dirty-bitmap:2"});
  EXPECT_EQ(listed("disk@2", {"qemu:dirty-bitmap:"}), Names{"qemu:dirty-bitmap:1"});
  EXPECT_EQ(listed("disk@1", {"qemu:"}), Names{});
  EXPECT_EQ(listed("disk", {"qemu:dirty-bitmap:1", "qemu:dirty-bitmap:9", "base:x", "x-y:"}),
            Names{"qemu:dirty-bitmap:1"});
}

TEST_F(HandshakeTest, SetSelectsOnlyFullNamesAndGivesEachAnId) {
  commit({"--label", "nightly"});
  commit();
  client.option(kStructuredReply);
  const OptionAnswer answer = client.option(
      kSetContexts, context_query("disk", {"base:", "qemu:dirty-bitmap:", "qemu:dirty-bitmap:7",
                                           "qemu:dirty-bitmap:nightly", "qemu:allocation-depth",
                                           "base:allocation", "base:allocation"}));
  EXPECT_EQ(answer.items, (Names{big_endian(1, 4) + "qemu:dirty-bitmap:nightly",
                                 big_endian(2, 4) + "base:allocation"}));
  EXPECT_EQ(names_in(kSetContexts, context_query("disk", {})), Names{});

  Names many;
  while (many.size() < 17) {
    many.push_back("qemu:dirty-bitmap:" + std::string(many.size(), '0') + "1");
  }
  EXPECT_EQ(client.option(kSetContexts, context_query("disk", many)).type, kErrTooBig);
}

TEST_F(HandshakeTest, SelectionSurvivesInfoButNotAnotherNameOrAFailedSet) {
  const auto status_type_after = [this](std::uint32_t option, const std::string& data,
                                        std::string_view opened) {
    RawClient other(socket);
    other.greet();
    other.option(kStructuredReply);
    other.option(kSetContexts, context_query("disk", {"base:allocation"}));
    other.option(option, data);
    other.option(kGo, export_query(opened));
    return other.chunks_of({kStatus, 0, 512}).at(0).type;
  };
  EXPECT_EQ(status_type_after(kInfo, export_query("disk"), "disk"), 5U);
  EXPECT_EQ(status_type_after(kInfo, export_query("disk+5"), "disk"), 5U);
  EXPECT_EQ(status_type_after(kList, "", "disk+5"), 0x8001U);
  EXPECT_EQ(status_type_after(kSetContexts, "broken", "disk"), 0x8001U);
}

}  // namespace
}  // namespace varve::test
