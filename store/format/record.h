// A record of the log: header, chunks, entries, a copy of the previous record's entries, padding.
//
// The header's checksum covers the header and both sets of entries. Each chunk is covered by the
// checksum in its entry, so one bad chunk does not hide the others.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <variant>
#include <vector>

#include "store/format/command.h"
#include "store/format/extent.h"

namespace varve {

using StoreId = std::array<std::uint64_t, 2>;
enum class Sequence : std::uint64_t {};
[[nodiscard]] constexpr Sequence next(Sequence sequence) { return Sequence{raw(sequence) + 1}; }

enum class Stream : std::uint32_t {
  log,      ///< New writes, commands and moves. Recovery replays it.
  cleaned,  ///< Chunks that the cleaner moved.
};

inline constexpr std::array<char, 4> kRecordMagic{'V', 'R', 'E', 'C'};
inline constexpr std::size_t kMaxEntriesBytes = 16 * kKiB;

struct RecordHeader {
  Checksum checksum{};
  std::array<char, 4> magic = kRecordMagic;
  Stream stream = Stream::log;
  StoreId store{};
  DeviceOffset address{};
  /// Raised each time the store starts, so that a record of an abandoned tail cannot come back.
  std::uint64_t incarnation = 0;
  Sequence sequence{};
  /// Every record up to this one was durable before this record was made.
  Sequence synced{};
  Checksum previous_checksum{};
  DeviceOffset previous_address{};
  /// Where the log goes on after this segment.
  SegmentId next_segment{};
  std::uint32_t chunk_bytes = 0;
  std::uint32_t entries_bytes = 0;
  std::uint32_t previous_entries_bytes = 0;

  [[nodiscard]] std::uint64_t record_bytes() const {
    return round_up(
        sizeof(RecordHeader) + std::uint64_t{chunk_bytes} + entries_bytes + previous_entries_bytes,
        kBlockBytes);
  }
};
static_assert(sizeof(RecordHeader) == 96);
static_assert(std::has_unique_object_representations_v<RecordHeader>);

/// A write or a zeroing. The extent's birth is the epoch that it was written to.
struct Write {
  VolumeId volume{};
  Extent extent;

  bool operator==(const Write&) const = default;
};

/// An extent of an index row has this chunk from now on. One that later writes hide gets none.
struct Move {
  OwnerId owner{};
  Epoch death{};
  Extent extent;

  bool operator==(const Move&) const = default;
};

using Entry = std::variant<Write, Command, Move>;

void encode_entry(Encoder& out, const Write& write);
void encode_entry(Encoder& out, const Command& command);
void encode_entry(Encoder& out, const Move& move);

/// Finishes a record whose chunks are in place, and sets the header's sizes and checksum.
void seal_record(RecordHeader& header, Bytes entries, Bytes previous_entries, MutableBytes record);

struct Record {
  RecordHeader header;
  std::vector<Entry> entries;
  /// The entries of the record before, in case that one is damaged.
  Blob previous_entries;
};

/// Nothing unless `bytes` start with a header that this store wrote at `address`, of a record that
/// takes at most `room` bytes.
[[nodiscard]] std::optional<RecordHeader> decode_header(Bytes bytes, const StoreId& store,
                                                        DeviceOffset address, std::uint64_t room);
/// Verifies all but the chunks.
[[nodiscard]] std::optional<Record> decode_record(const RecordHeader& header, Bytes bytes);
/// The same for a reader that leaves out the chunks.
[[nodiscard]] std::optional<Record> decode_record_entries(const RecordHeader& header,
                                                          Bytes all_entries);
[[nodiscard]] std::optional<std::vector<Entry>> decode_entries(Bytes entries, DeviceOffset record);

}  // namespace varve
