#include "store/format/record.h"

#include "store/format/format_1.h"

namespace varve {
namespace {

/// Records of format 1 stay in an upgraded store until their segments are cleaned.
enum class EntryTag : std::uint8_t {
  data = 0,
  zero = 1,
  format_1_command = 2,
  command = 3,
  move = 4
};

Checksum record_checksum(RecordHeader header, Bytes all_entries) {
  header.checksum = checksum_of(all_entries);
  return checksum_of(std::as_bytes(std::span(&header, 1)));
}

Write decode_write(Decoder& in, EntryTag tag, DeviceOffset chunk_address) {
  Write write{.volume = in.up_to(kMaxVolumeId)};
  Extent& extent = write.extent;
  extent.birth = in.up_to(kMaxEpoch);
  extent.range.offset = in.up_to(kMaxVolumeBytes - 1);
  if (tag == EntryTag::zero) {
    extent.range.length = in.up_to(kMaxVolumeBytes - extent.range.offset);
  } else {
    extent.kind = Extent::Kind::data;
    extent.chunk = decode_descriptor(in);
    extent.chunk.address = chunk_address;
    extent.range.length = extent.chunk.logical_bytes;
    in.require(extent.range.end() <= range_of(window_at(extent.range.offset)).end());
  }
  in.require(extent.range.length > 0);
  return write;
}

Move decode_move(Decoder& in) {
  Move move{.owner = in.up_to(kMaxOwnerId), .death = in.up_to(kMaxEpoch)};
  if (move.death == Epoch{}) move.death = kForever;
  const WindowId window = in.up_to(kEndWindow);
  const Extents row = decode_row(window, in.bytes(in.count())).value_or(Extents());
  in.require(row.size() == 1);
  if (in.ok()) move.extent = row.front();
  return move;
}

}  // namespace

void encode_entry(Encoder& out, const Write& write) {
  out.varint(write.extent.is_data() ? EntryTag::data : EntryTag::zero);
  out.varint(write.volume);
  out.varint(write.extent.birth);
  out.varint(write.extent.range.offset);
  if (write.extent.is_data()) {
    encode_descriptor(out, write.extent.chunk);
  } else {
    out.varint(write.extent.range.length);
  }
}

void encode_entry(Encoder& out, const Command& command) {
  out.varint(EntryTag::command);
  encode_command(out, command);
}

void encode_entry(Encoder& out, const Move& move) {
  const WindowId window = window_at(move.extent.range.offset);
  const Blob row = encode_row(window, {move.extent});
  out.varint(EntryTag::move);
  out.varint(move.owner);
  out.varint(move.death == kForever ? Epoch{} : move.death);
  out.varint(window);
  out.varint(row.size());
  out.bytes(row);
}

void seal_record(RecordHeader& header, Bytes entries, Bytes previous_entries, MutableBytes record) {
  header.entries_bytes = static_cast<std::uint32_t>(entries.size());
  header.previous_entries_bytes = static_cast<std::uint32_t>(previous_entries.size());
  const MutableBytes tail =
      record.first(header.record_bytes()).subspan(sizeof(RecordHeader) + header.chunk_bytes);
  std::memset(copy_bytes(previous_entries, copy_bytes(entries, tail.data())), 0,
              tail.size() - entries.size() - previous_entries.size());
  header.checksum = record_checksum(header, tail.first(entries.size() + previous_entries.size()));
  std::memcpy(record.data(), &header, sizeof header);
}

std::optional<RecordHeader> decode_header(Bytes bytes, const StoreId& store, DeviceOffset address,
                                          std::uint64_t room) {
  Decoder in(bytes);
  const auto header = in.fixed<RecordHeader>();
  if (!in.ok() || header.magic != kRecordMagic || header.store != store ||
      header.address != address || header.entries_bytes > kMaxEntriesBytes ||
      header.previous_entries_bytes > kMaxEntriesBytes || header.record_bytes() > room) {
    return std::nullopt;
  }
  return header;
}

std::optional<Record> decode_record(const RecordHeader& header, Bytes bytes) {
  const std::uint64_t chunks_end = sizeof(RecordHeader) + header.chunk_bytes;
  return decode_record_entries(
      header, bytes.subspan(chunks_end, header.entries_bytes + header.previous_entries_bytes));
}

std::optional<Record> decode_record_entries(const RecordHeader& header, Bytes all_entries) {
  if (record_checksum(header, all_entries) != header.checksum) return std::nullopt;
  auto entries = decode_entries(all_entries.first(header.entries_bytes), header.address);
  if (!entries) return std::nullopt;

  std::uint64_t chunk_bytes = 0;
  for (const Entry& entry : *entries) {
    if (const auto* write = std::get_if<Write>(&entry)) {
      chunk_bytes += write->extent.chunk.stored_bytes;
    }
  }
  if (chunk_bytes != header.chunk_bytes) return std::nullopt;
  const Bytes previous_entries = all_entries.subspan(header.entries_bytes);
  return Record{header, std::move(*entries),
                Blob(previous_entries.begin(), previous_entries.end())};
}

std::optional<std::vector<Entry>> decode_entries(Bytes entries, DeviceOffset record) {
  std::vector<Entry> decoded;
  DeviceOffset chunk_address = record + sizeof(RecordHeader);
  Decoder in(entries);
  while (in.has_more()) {
    const EntryTag tag = in.up_to(EntryTag::move);
    if (tag == EntryTag::move) {
      decoded.emplace_back(decode_move(in));
    } else if (tag == EntryTag::command) {
      decoded.emplace_back(decode_command(in));
    } else if (tag == EntryTag::format_1_command) {
      decoded.emplace_back(format_1::decode_command(in));
    } else {
      const Write write = decode_write(in, tag, chunk_address);
      chunk_address = chunk_address + write.extent.chunk.stored_bytes;
      decoded.emplace_back(write);
    }
  }
  if (!in.ok()) return std::nullopt;
  return decoded;
}

}  // namespace varve
