// The tagged fields of commands and superblocks, against bytes that are written out by hand.

#include <gtest/gtest.h>

#include "store/format/superblock.h"

namespace varve::test {
namespace {

using namespace std::string_literals;
using Kind = Command::Kind;

std::string bytes_of(const Command& command) {
  Blob bytes;
  Encoder out(bytes);
  encode_command(out, command);
  Decoder in(bytes);
  return in.text(SIZE_MAX);
}

std::optional<Command> command_in(const std::string& fields) {
  Blob bytes;
  Encoder(bytes).text(fields);
  Decoder in(bytes);
  const Command command = decode_command(in);
  return in.is_complete() ? std::optional(command) : std::nullopt;
}

/// A field with the tag 63 that takes this many bytes in all, from 3 to 129 or from 131 on.
UnknownFields unknown_of_size(std::size_t bytes) {
  Blob field;
  Encoder out(field);
  out.varint(127);
  out.text(std::string(bytes - (bytes < 130 ? 2 : 3), 'x'));
  return {{63, std::string(reinterpret_cast<const char*>(field.data()), field.size())}};
}

TEST(FieldsTest, EveryFieldOfACommandHasItsTag) {
  const WallTime time{std::chrono::seconds(9)};
  const Command command{
      Kind::settle,
      ShardId{2},
      VolumeId{3},
      VolumeId{4},
      Epoch{5},
      300,
      "n",
      "s",
      time,
      10,
      LeaseId{11},
      "t",
      {RoundId{1}, Epoch{2}, {{MemberId{7}, "m"}}, "l", time, BatchWriterId{6}, true, true, true},
      Settings(kCompress, {Compression::zstd, 9}).set(kMinSaving, 0),
      Settings(kCommitEvery, std::chrono::milliseconds(100)).set(kKeep, {1, 2, 3, 4, 5, 6}),
      Command::ImportMark::complete};
  const std::string bytes =
      "\x02\x0f\x04\x02\x06\x03\x08\x04\x0a\x05\x0c\xac\x02\x0f\x01n\x11\x01s\x12\x09\x14\x0a"
      "\x16\x0b\x19\x01t"
      "\x1b\x19\x02\x01\x04\x02\x07\x06\x05\x02\x07\x05\x01m\x09\x01l\x0a\x09\x0c\x06\x0e\x01"
      "\x10\x01\x12\x01"
      "\x1d\x07\x03\x02\x04\x09\x05\x01\x00"
      "\x1f\x0b\x07\x01\x64\x09\x06\x01\x02\x03\x04\x05\x06"
      "\x20\x02"s;
  EXPECT_EQ(bytes_of(command), bytes);
  EXPECT_EQ(command_in(bytes), command);
}

TEST(FieldsTest, KindsKeepTheirValues) {
  std::uint8_t value = 0;
  for (const Kind kind :
       {Kind::create, Kind::remove, Kind::resize, Kind::set, Kind::commit, Kind::close, Kind::abort,
        Kind::rollback, Kind::slip, Kind::drop, Kind::lease, Kind::note, Kind::round, Kind::decide,
        Kind::cancel, Kind::settle}) {
    EXPECT_EQ(raw(kind), value++);
    EXPECT_EQ(command_in(bytes_of({.kind = kind})), Command{.kind = kind});
  }
}

TEST(FieldsTest, UnknownFieldsAreWrittenAsTheyWereRead) {
  // A set with the settings 2 and 40 for its volume, and with the fields 60 and 63.
  const std::string bytes = "\x02\x03\x1d\x06\x05\x01\x07\x51\x01\x08\x78\x05\x7f\x02hi";
  const Command command = command_in(bytes).value_or(Command{});
  EXPECT_EQ(command.kind, Kind::set);
  EXPECT_EQ(command.volume_settings.get(kMinSaving), 7);
  EXPECT_EQ(bytes_of(command), bytes);
}

TEST(FieldsTest, AnUnknownKindOrCriticalFieldIsNotDamage) {
  for (const std::string bytes :
       {"\x02\x64", "\x02\x04\x80\x01\x01", "\x02\x03\x1d\x04\x81\x01\x01\x01"}) {
    EXPECT_EQ(command_in(bytes), Command{.kind = Kind::unsupported});
  }
}

TEST(FieldsTest, MalformedFieldsAreDamage) {
  const std::map<std::string, std::string> cases{{"out of order", "\x04\x01\x02\x01"},
                                                 {"twice", "\x04\x01\x04\x01"},
                                                 {"unknown twice", "\x78\x01\x78\x01"},
                                                 {"tag 0", "\x00\x01"s},
                                                 {"a text for a number", "\x05\x01x"},
                                                 {"no value", "\x04"},
                                                 {"a short text", "\x0f\x05x"},
                                                 {"a short unknown text", "\x7f\x05x"},
                                                 {"past a limit", "\x20\x03"},
                                                 {"a saving of 100%", "\x1d\x03\x05\x01\x64"},
                                                 {"a value too many", "\x1d\x04\x05\x02\x01\x01"}};
  for (const auto& [what, bytes] : cases) EXPECT_FALSE(command_in(bytes)) << what;
}

TEST(FieldsTest, TheLargestRoundFitsIntoAnEntry) {
  const GroupMember member{MemberId{UINT64_MAX}, std::string(kMaxAddressBytes, 'a'),
                           unknown_of_size(16)};
  Command command{
      .kind = Kind::round,
      .shard = ShardId{raw(kMaxVolumeId)},
      .round = {RoundId{UINT64_MAX}, kMaxEpoch, GroupMembers(kMaxGroupMembers, member),
                std::string(kMaxNameBytes, 'l'), WallTime(kLatestTime), BatchWriterId{UINT64_MAX},
                true, true, true, Round::Action::slip, unknown_of_size(512)}};
  EXPECT_EQ(command_in(bytes_of(command)), command);
  EXPECT_LT(bytes_of(command).size() + 4, kMaxEntriesBytes);
  command.round.unknown = unknown_of_size(513);
  EXPECT_FALSE(command_in(bytes_of(command)));
}

Superblock largest_superblock() {
  constexpr std::uint64_t kMost = UINT64_MAX;
  constexpr SegmentId kLast{kMaxSegments - 1};
  constexpr Geometry kGeometry{kMaxSegments * kMaxSegmentBytes, kMaxSegmentBytes};
  const auto half = [](std::uint64_t id) {
    return HalfRecord{id,
                      true,
                      std::string(kMaxPathBytes, 'p'),
                      {kMost, kMost},
                      unknown_of_size(kMaxUnknownOfHalf)};
  };
  return {.store = {kMost, kMost},
          .generation = kMost,
          .geometry = kGeometry,
          .checkpoint = {kMost,
                         true,
                         kMost,
                         {kLast, kMaxSegmentBytes, SegmentId{kMaxSegments - 2}, Sequence{kMost}},
                         {kGeometry.start_of(kLast), Checksum{kMost}},
                         kGeometry.start_of(kLast),
                         std::vector(kMaxLateSegments, PageCount{kLast, 32'768})},
          .halves = {half(kMost), half(kMost - 1)},
          .self = kMost,
          .address = kSuperblockPlaces.back(),
          .id = {kMost, kMost},
          .time = WallTime(kLatestTime),
          .sent = {kMost, kMost},
          .confirmed = {kMost, kMost},
          .incarnation_steps = std::vector(kMaxIncarnationSteps, UINT32_MAX),
          .parent = Parent{Parent::Relation::detached, std::string(kMaxParentPathBytes, 'p'),
                           WallTime(kLatestTime)},
          .unknown = unknown_of_size(kMaxUnknownOfSuperblock)};
}

Result<Superblock> written_and_read(const Superblock& superblock) {
  return decode_superblock(encode_superblock(superblock, superblock.address).bytes(),
                           superblock.address);
}

TEST(FieldsTest, TheLargestSuperblockFitsIntoItsBlock) {
  Superblock superblock = largest_superblock();
  EXPECT_TRUE(written_and_read(superblock) == superblock);
  superblock.unknown = unknown_of_size(kMaxUnknownOfSuperblock + 1);
  EXPECT_EQ(written_and_read(superblock).error().code, Errc::corrupt);
}

TEST(FieldsTest, ASuperblockHoldsAsManyLateSegmentsAsFormat1Allowed) {
  Superblock superblock = largest_superblock();
  superblock.unknown.clear();
  superblock.checkpoint.late_pages.assign(200, {SegmentId{kMaxSegments - 1}, 8192});
  EXPECT_TRUE(written_and_read(superblock) == superblock);
}

TEST(FieldsTest, AStoresOwnFeatureFlagsAndCriticalFieldsAreWrittenAndRefused) {
  Superblock flagged = largest_superblock();
  flagged.features = std::uint64_t{1} << 63U;
  EXPECT_EQ(written_and_read(flagged).error().code, Errc::unsupported);
  Superblock critical = largest_superblock();
  critical.unknown = {{100, "\xc8\x01\x01"}};
  EXPECT_EQ(written_and_read(critical).error().code, Errc::unsupported);
}

}  // namespace
}  // namespace varve::test
