#include "nbd/protocol/wire/chunks.h"

#include "store/api/limits.h"
#include "store/chunk/bundle.h"

namespace varve::wire {
namespace {

constexpr std::uint32_t kAnswerMagic = 0x56434831;  // "VCH1"

}  // namespace

void append_answer_header(Message& message, const AnswerHeader& header) {
  const VolumeProperties& volume = header.volume;
  append(message, kAnswerMagic, header.bundle_bytes, volume.size_bytes,
         static_cast<std::uint8_t>(volume.is_read_only), volume.packing.mode, volume.packing.level,
         volume.packing.min_saving_percent, header.hole_ahead.offset, header.hole_ahead.length);
}

std::optional<AnswerHeader> parse_answer_header(Bytes answer) {
  if (answer.size() < kAnswerHeaderBytes || load<std::uint32_t>(answer) != kAnswerMagic) {
    return std::nullopt;
  }
  const auto byte_at = [answer](std::size_t at) { return load<std::uint8_t>(answer.subspan(at)); };
  const auto long_at = [answer](std::size_t at) { return load<std::uint64_t>(answer.subspan(at)); };
  const AnswerHeader header{
      .bundle_bytes = load<std::uint32_t>(answer.subspan(4)),
      .volume = {.size_bytes = long_at(8),
                 .is_read_only = byte_at(16) != 0,
                 .packing = {static_cast<Compression>(byte_at(17)), byte_at(18), byte_at(19)}},
      .hole_ahead = {long_at(20), long_at(28)}};
  const std::uint64_t size = header.volume.size_bytes;
  if (header.bundle_bytes > answer.size() - kAnswerHeaderBytes || size > kMaxVolumeBytes ||
      !header.volume.packing.is_valid() || header.hole_ahead.offset > size ||
      header.hole_ahead.length > size - header.hole_ahead.offset) {
    return std::nullopt;
  }
  return header;
}

Message encode_query(std::span<const Range> ranges) {
  Message query;
  Encoder out(query);
  std::uint64_t end = 0;
  for (const Range range : ranges) {
    out.varint(range.offset - std::exchange(end, range.end()));
    out.varint(range.length);
  }
  return query;
}

std::optional<std::vector<Range>> parse_query(Bytes query) {
  std::vector<Range> ranges;
  Decoder in(query);
  for (std::uint64_t end = 0; in.has_more(); end = ranges.back().end()) {
    in.require(ranges.size() < kMaxQueryRanges);
    const std::uint64_t offset = end + in.up_to(kMaxVolumeBytes - end);
    ranges.push_back({offset, in.up_to(kMaxVolumeBytes - offset)});
  }
  return in.ok() ? std::optional(std::move(ranges)) : std::nullopt;
}

}  // namespace varve::wire
