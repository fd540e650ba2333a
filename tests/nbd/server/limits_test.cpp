// The limits of docs/protocol.md that no other test meets exactly.
#include "tests/nbd/server/served_disk.h"

namespace varve::test {
namespace {

class ProtocolLimitsTest : public ServedDisk {
 protected:
  ProtocolLimitsTest() { client.greet(); }

  RawClient client{socket};
};

TEST_F(ProtocolLimitsTest, AnOptionHasSixteenKibibytesAndIsSkippedUpToAMebibyte) {
  const std::string longest = export_query("disk", std::vector<std::uint16_t>(8187));
  ASSERT_EQ(longest.size(), 16 * kKiB);
  EXPECT_EQ(client.option(kInfo, longest).type, kAck);
  EXPECT_EQ(client.option(kInfo, longest + "x").type, kErrTooBig);
  EXPECT_EQ(client.option(kInfo, std::string(kMiB, 'x')).type, kErrTooBig);
  client.send(option_header(kInfo, kMiB + 1));
  EXPECT_TRUE(client.is_hung_up_on());
}

TEST_F(ProtocolLimitsTest, TheNameOfAnExportOrAContextHas4096Bytes) {
  const std::string name(4096, 'x');
  EXPECT_EQ(client.option(kInfo, export_query(name)).type, kErrUnknown);
  EXPECT_EQ(client.option(kInfo, export_query(name + "x")).type, kErrInvalid);
  EXPECT_EQ(client.option(kListContexts, context_query("disk", {name})).type, kAck);
  EXPECT_EQ(client.option(kListContexts, context_query("disk", {name + "x"})).type, kErrInvalid);
}

TEST_F(ProtocolLimitsTest, AnOptionHasSixteenContexts) {
  std::vector<std::string> contexts;
  for (int epoch = 1; epoch <= 16; ++epoch) {
    commit();
    contexts.push_back("qemu:dirty-bitmap:" + std::to_string(epoch));
  }
  // The commits could outlast the time that a handshake may take.
  RawClient late(socket);
  late.greet();
  ASSERT_EQ(late.option(kStructuredReply).type, kAck);
  for (const std::uint32_t option : {kListContexts, kSetContexts}) {
    EXPECT_EQ(late.option(option, context_query("disk", contexts)).items.size(), 16U);
    contexts.emplace_back("base:allocation");
    const OptionAnswer refusal = late.option(option, context_query("disk", contexts));
    EXPECT_EQ(refusal.type, kErrTooBig);
    EXPECT_NE(refusal.text.find("at most 16"), std::string::npos) << refusal.text;
    contexts.pop_back();
  }
}

TEST_F(ProtocolLimitsTest, ARefusedWriteIsSkippedUpToSixtyFourMebibytes) {
  RawClient writer(socket, "disk");
  EXPECT_EQ(writer.error_of({kWrite, 0, 64 * kMiB}), EINVAL);
  writer.send(RawRequest{kWrite, 0, (64 * kMiB) + 1}.header());
  EXPECT_TRUE(writer.is_hung_up_on());
}

}  // namespace
}  // namespace varve::test
