#include "store/log/record_stream.h"

#include "store/log/record_scanner.h"
#include "tests/store/parts_fixture.h"
#include "tests/support/patterns.h"

namespace varve::test {
namespace {

using namespace std::chrono_literals;

class RecordStreamTest : public PartsTest {
 protected:
  RecordStreamTest() {
    make_all_ready();
    for (SegmentId* id : {&start.segment, &start.next_segment}) {
      *id = segments.open(Segment::Kind::chunks).value();
    }
    log.begin(1, start);
  }
  void TearDown() override { executor.run(log.stop()); }

  static Chunk append_to(RecordStream& stream, std::string_view data) {
    const Bytes stored = std::as_bytes(std::span(data));
    const auto size = static_cast<std::uint32_t>(data.size());
    Chunk chunk{.checksum = checksum_of(stored), .logical_bytes = size, .stored_bytes = size};
    const Extent extent{.range = {0, size}, .kind = Extent::Kind::data, .chunk = chunk};
    chunk.address = stream.append({VolumeId{1}, extent}, stored);
    return chunk;
  }
  Chunk append(std::string_view data) { return append_to(log, data); }

  [[nodiscard]] bool is_buffered(const Chunk& chunk) const {
    const Bytes stored = log.buffered(chunk);
    return !stored.empty() && checksum_of(stored) == chunk.checksum;
  }
  [[nodiscard]] bool is_on_disk(const Chunk& chunk) const {
    Blob stored(chunk.stored_bytes);
    disk.peek(raw(chunk.address), stored);
    return checksum_of(stored) == chunk.checksum;
  }

  /// Follows the log through its segments, as recovery does.
  std::vector<Record> records() {
    std::vector<Record> found;
    for (SegmentId id = start.segment;; id = found.back().header.next_segment) {
      const std::size_t before = found.size();
      RecordScanner scanner(media, id, 0);
      while (std::optional<Record> record = executor.run(scanner.next(1))) found.push_back(*record);
      if (found.size() == before) return found;
    }
  }

  Task<Result<>> flush_side_by_side(int callers) {
    TaskGroup flushes(executor);
    for (int i = 0; i < callers; ++i) flushes.spawn(log.flush());
    co_await flushes.join();
    co_return flushes.outcome();
  }

  LogPosition start;
  RecordStream log{executor, media, segments, Stream::log, 2 * kMiB};
};

TEST_F(RecordStreamTest, AChunkIsReadFromMemoryUntilItsRecordIsWrittenAfterFiftyMilliseconds) {
  const Chunk first = append("first");
  pass_time(49ms);
  const Chunk second = append("second");
  EXPECT_TRUE(is_buffered(first) && is_buffered(second));
  EXPECT_EQ(disk.counters.writes, 0U);
  pass_time(40ms);
  EXPECT_TRUE(is_on_disk(first) && is_on_disk(second));
  EXPECT_FALSE(is_buffered(first));
  EXPECT_EQ(disk.counters.bytes_written, kBlockBytes);
}

TEST_F(RecordStreamTest, RecordsFormAChainThatHoldsEveryEntryInOrder) {
  sim::Random random(5);
  std::vector<Chunk> appended;
  for (std::uint64_t i = 0; i < 3000; ++i) {
    // The tiny chunks fill a record's list of entries before its bytes.
    appended.push_back(append(noise(i < 300 ? random.skewed(kWindowBytes) : 1, i)));
    if (!log.has_room() || (i < 300 && random.percent(10))) executor.must(log.flush());
  }
  executor.must(log.drain());

  std::vector<Chunk> chunks;
  std::vector<SegmentId> left;
  RecordHeader before;
  for (const Record& record : records()) {
    const RecordHeader& header = record.header;
    ASSERT_EQ(header.sequence, next(before.sequence));
    ASSERT_EQ(header.previous_checksum, before.checksum);
    ASSERT_EQ(record.previous_entries.size(), before.entries_bytes);
    ASSERT_LE(header.record_bytes(), kGeometry.max_record_bytes());
    if (before.sequence != Sequence{} && header.next_segment != before.next_segment) {
      ASSERT_EQ(header.address, kGeometry.start_of(before.next_segment));
      left.push_back(kGeometry.segment_at(before.address));
    } else if (before.sequence != Sequence{}) {
      ASSERT_EQ(header.address, before.address + before.record_bytes());
    }
    for (const Entry& entry : record.entries) chunks.push_back(std::get<Write>(entry).extent.chunk);
    before = header;
  }
  EXPECT_TRUE(chunks == appended);
  EXPECT_TRUE(
      std::ranges::all_of(chunks, [this](const Chunk& chunk) { return is_on_disk(chunk); }));
  EXPECT_GT(left.size(), 2U);
  EXPECT_EQ(log.take_filled(), left);
}

TEST_F(RecordStreamTest, CallersShareOneSyncThatOutlastsAPowerCut) {
  std::vector<Chunk> chunks;
  chunks.reserve(5);
  for (std::uint64_t i = 0; i < 5; ++i) chunks.push_back(append(noise(kWindowBytes, i)));
  executor.must(flush_side_by_side(20));
  executor.must(log.flush());
  EXPECT_EQ(disk.counters.syncs, 1U);
  disk.cut_power(executor.chance());
  for (const Chunk& chunk : chunks) EXPECT_TRUE(is_on_disk(chunk));
}

TEST_F(RecordStreamTest, ARecordVouchesOnlyForWhatWasDurableBeforeIt) {
  append("flushed");
  executor.must(log.flush());
  for (const char* text : {"written", "written too"}) {
    append(text);
    executor.must(log.drain());
  }
  std::vector<std::uint64_t> synced;
  for (const Record& record : records()) synced.push_back(raw(record.header.synced));
  EXPECT_EQ(synced, (std::vector<std::uint64_t>{0, 1, 1}));
}

TEST_F(RecordStreamTest, RoomEndsAtTheBoundOnMemoryAndAGrowingLogSyncsByItself) {
  std::uint64_t bytes = 0;
  for (; log.has_room(); bytes += 4 * kKiB) append(noise(4 * kKiB, bytes));
  EXPECT_GT(bytes, kMiB);
  EXPECT_LE(bytes, 2 * kMiB);
  pass_time(1s);
  EXPECT_TRUE(log.has_room());
  EXPECT_GT(disk.counters.syncs, 0U);
}

TEST_F(RecordStreamTest, AfterAFailedWriteNoFlushSucceedsButTheChunkCanBeRead) {
  disk.on_issue = [](const sim::Io&) { return sim::Fault::error; };
  const Chunk chunk = append("only in memory");
  EXPECT_FALSE(executor.run(log.flush()));
  disk.on_issue = nullptr;
  EXPECT_FALSE(executor.run(log.flush()));
  EXPECT_TRUE(is_buffered(chunk));
}

TEST_F(RecordStreamTest, RunningOutOfSegmentsStopsWritesAndOverwritesNothing) {
  while (!segments.ready().empty()) fill(1);
  const Chunk flushed = append("flushed");
  executor.must(log.flush());
  for (std::uint64_t i = 0; i < 10; ++i) EXPECT_TRUE(is_buffered(append(noise(kWindowBytes, i))));
  EXPECT_FALSE(executor.run(log.flush()));
  EXPECT_NE(media.failure().find("reserve"), std::string::npos);
  EXPECT_TRUE(is_on_disk(flushed));
}

// Such a store ends where a larger one has its third superblock.
TEST_F(RecordStreamTest, RunningOutOfSegmentsAlsoOnlyStopsWritesInAStoreOf64MiB) {
  constexpr Geometry kSmall{raw(kSuperblockPlaces.back()), kSegmentBytes};
  Media small_media{executor,
                    {.superblock = {.geometry = kSmall, .halves = {HalfRecord{}}},
                     .halves = {{.device = std::make_shared<sim::SimDevice>(executor, disk)}}},
                    report};
  small_media.allow_writes();
  Segments none_ready{executor, kSmall};
  RecordStream cleaned(executor, small_media, none_ready, Stream::cleaned, kMiB);
  cleaned.begin(1, std::nullopt);
  append_to(cleaned, "moved");
  executor.run(cleaned.stop());
  EXPECT_NE(small_media.failure().find("reserve"), std::string::npos);
  EXPECT_EQ(disk.counters.writes, 0U);
}

TEST_F(RecordStreamTest, TheCleanersStreamTakesSegmentsOnlyAsItNeedsThemAndNeverSyncs) {
  RecordStream cleaned(executor, media, segments, Stream::cleaned, kMiB);
  cleaned.begin(1, std::nullopt);
  const std::size_t ready = segments.ready().size();
  for (std::uint64_t i = 0; i < 12; ++i) append_to(cleaned, noise(kWindowBytes, i));
  cleaned.leave_segment();
  executor.run(cleaned.stop());
  EXPECT_EQ(cleaned.take_filled().size(), 4U);
  EXPECT_EQ(segments.ready().size(), ready - 4);
  EXPECT_EQ(disk.counters.syncs, 0U);
}

}  // namespace
}  // namespace varve::test
