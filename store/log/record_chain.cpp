#include "store/log/record_chain.h"

namespace varve {
namespace {

/// One read takes in many small records, and leaves out most chunks of a large one.
constexpr std::uint64_t kChainReadBytes = 64 * kKiB;

/// The first record after a start does not know the checksum of the one before.
bool follows(const RecordHeader& header, const RecordHeader& before) {
  return header.stream == before.stream && header.sequence == next(before.sequence) &&
         (header.incarnation == before.incarnation
              ? header.previous_checksum == before.checksum
              : header.stream == Stream::log && header.incarnation > before.incarnation);
}

/// True if the record after `before` had been durable when `header` was made.
bool vouches_for_next(const RecordHeader& header, const RecordHeader& before) {
  return header.stream == before.stream && header.incarnation == before.incarnation &&
         header.synced > before.sequence;
}

class ChainReader {
 public:
  ChainReader(Device& device, const Superblock& superblock, SegmentId segment, ChainBounds bounds)
      : device_(device),
        store_(superblock.store),
        start_(superblock.geometry.start_of(segment)),
        end_(superblock.geometry.end_of(segment)),
        bounds_(bounds) {}

  Task<RecordChain> run(bool is_closed) {
    const DeviceOffset known_end = start_ + bounds_.bytes;
    std::optional<RecordHeader> before;
    bool is_broken = false;
    DeviceOffset at = start_;
    while (at < known_end) {
      const std::optional<Record> record = co_await read_record(at);
      const bool is_sound =
          record && (!before || follows(record->header, *before)) && agrees_with_index(*record);
      if (!is_sound && !is_broken) add_break(at);
      is_broken = !is_sound;
      before = is_sound ? std::optional(record->header) : std::nullopt;
      at = at + (is_sound ? keep(record->header) : kBlockBytes);
    }
    if (is_closed && before) co_await read_tail(*before);
    co_return std::move(chain_);
  }

 private:
  /// What cannot be read comes as zeroes. The bytes are valid until the next call.
  Task<Bytes> read(DeviceOffset at, std::size_t size) {
    if (at < view_start_ || at + size > view_start_ + view_.size()) {
      view_start_ = DeviceOffset{round_down(raw(at), kBlockBytes)};
      view_ = Buffer(std::min(kChainReadBytes, raw(end_) - raw(view_start_)));
      std::ignore = co_await read_what_is_left(device_, view_start_, view_.bytes());
    }
    co_return view_.bytes().subspan(raw(at) - raw(view_start_), size);
  }

  static Stored entries_of(const RecordHeader& header) {
    return {header.address + (sizeof header + header.chunk_bytes),
            std::size_t{header.entries_bytes} + header.previous_entries_bytes};
  }

  Task<std::optional<Record>> read_record(DeviceOffset at) {
    static_assert(kChainReadBytes >= (2 * kMaxEntriesBytes) + kBlockBytes);
    const Bytes first = co_await read(at, sizeof(RecordHeader));
    const auto header = decode_header(first, store_, at, raw(end_) - raw(at));
    if (!header) co_return std::nullopt;
    const Stored place = entries_of(*header);
    const Bytes entries = co_await read(place.address, place.size);
    entries_checksum_ = checksum_of(entries);
    co_return decode_record_entries(*header, entries);
  }

  /// False for a record from an earlier use of the segment, where a write was lost.
  [[nodiscard]] bool agrees_with_index(const Record& record) const {
    const RecordHeader& header = record.header;
    const DeviceOffset live = start_ + bounds_.chunk_offset;
    if (bounds_.chunk_offset == 0 || live < header.address ||
        live >= header.address + header.record_bytes()) {
      return true;
    }
    return std::ranges::any_of(record.entries, [&](const Entry& entry) {
      const auto* write = std::get_if<Write>(&entry);
      return write != nullptr && write->extent.chunk.address == live &&
             static_cast<std::uint32_t>(write->extent.chunk.checksum) == bounds_.chunk_checksum;
    });
  }

  void add_break(DeviceOffset at) {
    if (chain_.breaks++ == 0) chain_.first_break = at;
  }

  /// Adds the record that was read last to the chain, and returns its size.
  std::uint64_t keep(const RecordHeader& header) {
    Stored entries = entries_of(header);
    entries.checksum = entries_checksum_;
    chain_.parts.push_back(
        {header.address, sizeof header, checksum_of(std::as_bytes(std::span(&header, 1)))});
    chain_.parts.push_back(entries);
    return header.record_bytes();
  }

  /// Goes on through the records that hold nothing live.
  Task<> read_tail(RecordHeader before) {
    DeviceOffset expected = before.address + before.record_bytes();
    for (DeviceOffset at = expected; at < end_;) {
      const std::optional<Record> record = co_await read_record(at);
      const auto belongs = at == expected ? follows : vouches_for_next;
      if (!record || !belongs(record->header, before)) {
        at = at + kBlockBytes;
        continue;
      }
      if (at != expected) add_break(expected);
      before = record->header;
      expected = at = at + keep(before);
    }
  }

  Device& device_;
  StoreId store_;
  DeviceOffset start_;
  DeviceOffset end_;
  ChainBounds bounds_;
  Buffer view_;
  DeviceOffset view_start_{};
  Checksum entries_checksum_{};
  RecordChain chain_;
};

}  // namespace

Task<RecordChain> read_chain(Device& device, const Superblock& superblock, SegmentId segment,
                             ChainBounds bounds, bool is_closed) {
  ChainReader reader(device, superblock, segment, bounds);
  co_return co_await reader.run(is_closed);
}

}  // namespace varve
