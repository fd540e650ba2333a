#include "store/format/superblock.h"

#include "store/format/format_1.h"

namespace varve {
namespace {

constexpr std::array<char, 8> kSuperblockMagic{'V', 'A', 'R', 'V', 'E', '\r', '\n', '\x1a'};
/// The checksum follows the magic, and covers the rest of the block.
constexpr std::size_t kCheckedFrom = sizeof kSuperblockMagic + sizeof(Checksum);

/// The feature flags that this build understands.
constexpr std::uint64_t kKnownFeatures = 0;

/// At most. With kMaxUnknownOfSuperblock it is what the block has left when all else is longest.
constexpr std::size_t kLatePagesBytes = kMaxLateSegments * 7;

void half_fields(Fields& f, HalfRecord& half) {
  f.keep_unknown(half.unknown, kMaxUnknownOfHalf);
  f.number(1, half.id);
  f.number(2, half.is_current);
  f.text(3, half.path, kMaxPathBytes);
  f.tuple(4, half.fingerprint.number, half.fingerprint.birth);
}

void superblock_fields(Fields& f, Superblock& superblock) {
  Checkpoint& checkpoint = superblock.checkpoint;
  LogPosition& log = checkpoint.log;
  f.keep_unknown(superblock.unknown);
  f.tuple(1, superblock.store[0], superblock.store[1]);
  f.number(2, superblock.address);
  f.number(3, superblock.generation);
  f.tuple(4, superblock.geometry.size_bytes, superblock.geometry.segment_bytes);
  f.number(5, checkpoint.incarnation);
  f.number(6, checkpoint.is_final);
  f.number(7, checkpoint.crashes);
  f.tuple(8, log.segment, log.offset, log.next_segment, log.last);
  f.tuple(9, checkpoint.root.address, checkpoint.root.checksum);
  f.number(10, checkpoint.next_page);
  f.rows(11, checkpoint.late_pages, [](Fields& row, PageCount& late) {
    row.value(late.segment);
    row.value(late.pages);
  });
  f.number(12, superblock.self);
  f.records(13, superblock.halves, half_fields);
  f.tuple(14, superblock.id[0], superblock.id[1]);
  f.time(15, superblock.time);
  f.tuple(16, superblock.sent.generation, superblock.sent.incarnation);
  f.tuple(17, superblock.confirmed.generation, superblock.confirmed.incarnation);
  f.rows(18, superblock.incarnation_steps, [](Fields& row, auto& step) { row.value(step); });
  f.nested(19, superblock.parent, [](Fields& record, Parent& parent) {
    record.number(1, parent.relation, Parent::Relation::detached);
    record.text(2, parent.path, kMaxParentPathBytes);
    record.time(3, parent.since);
  });
}

bool is_sound(const Checkpoint& checkpoint, const Geometry& geometry) {
  const auto is_segment = [&](SegmentId id) {
    return raw(id) < geometry.segment_count() && !geometry.holds_superblock(id);
  };
  const auto is_page = [&](DeviceOffset at) {
    return at == DeviceOffset{} || (geometry.contains(at) && is_segment(geometry.segment_at(at)) &&
                                    raw(at) % kPageBytes == 0 &&
                                    raw(at) % geometry.segment_bytes < geometry.segment_bytes / 2);
  };
  const LogPosition& log = checkpoint.log;
  return is_segment(log.segment) && is_segment(log.next_segment) &&
         log.segment != log.next_segment && log.offset <= geometry.segment_bytes &&
         log.offset % kBlockBytes == 0 && is_page(checkpoint.root.address) &&
         is_page(checkpoint.next_page) &&
         std::ranges::all_of(checkpoint.late_pages, [&](const PageCount& late) {
           return is_segment(late.segment) && late.pages <= geometry.segment_bytes / kPageBytes;
         });
}

/// True if it can be written again, however its paths and its checkpoint change. A checkpoint of
/// format 1 may have more late segments than kMaxLateSegments, but has no unknown fields.
bool stays_within_block(const Superblock& superblock) {
  std::size_t bytes = 0;
  for (const PageCount& late : superblock.checkpoint.late_pages) {
    bytes += varint_size(raw(late.segment)) + varint_size(late.pages);
  }
  bytes = std::max(bytes, kLatePagesBytes);
  for (const auto& [tag, field] : superblock.unknown) bytes += field.size();
  return bytes <= kLatePagesBytes + kMaxUnknownOfSuperblock &&
         superblock.incarnation_steps.size() <= kMaxIncarnationSteps;
}

bool is_sound(const Superblock& superblock) {
  const std::vector<HalfRecord>& halves = superblock.halves;
  return superblock.geometry.is_valid() && is_sound(superblock.checkpoint, superblock.geometry) &&
         stays_within_block(superblock) && superblock.record_of(superblock.self) != nullptr &&
         (halves.size() == 1 || (halves.size() == kMaxHalves && halves[0].id != halves[1].id));
}

Failure damaged_superblock() { return fail(Errc::corrupt, "the superblock is damaged"); }

}  // namespace

const HalfRecord* Superblock::record_of(std::uint64_t half_id) const {
  const auto found = std::ranges::find(halves, half_id, &HalfRecord::id);
  return found == halves.end() ? nullptr : &*found;
}

bool has_superblock_magic(Bytes block) {
  return Decoder(block).fixed<std::array<char, 8>>() == kSuperblockMagic;
}

Buffer encode_superblock(Superblock superblock, DeviceOffset address) {
  superblock.address = address;
  Blob body;
  Encoder out(body);
  out.fixed(kFormatVersion);
  out.fixed(superblock.features);
  encode_fields(out, superblock, superblock_fields);
  VARVE_ASSERT(body.size() <= kBlockBytes - kCheckedFrom);
  body.resize(kBlockBytes - kCheckedFrom);

  Buffer block(kBlockBytes);
  const Checksum checksum = checksum_of(body);
  std::memcpy(block.data(), kSuperblockMagic.data(), sizeof kSuperblockMagic);
  std::memcpy(block.data() + sizeof kSuperblockMagic, &checksum, sizeof checksum);
  copy_bytes(body, block.data() + kCheckedFrom);
  return block;
}

Result<Superblock> decode_superblock(Bytes block, DeviceOffset address) {
  if (block.size() != kBlockBytes || !has_superblock_magic(block)) return damaged_superblock();
  Decoder in(block.subspan(sizeof kSuperblockMagic));
  if (in.fixed<Checksum>() != checksum_of(block.subspan(kCheckedFrom))) return damaged_superblock();
  Superblock superblock{.format = in.fixed<std::uint32_t>(), .features = in.fixed<std::uint64_t>()};
  if (superblock.format != 1 && superblock.format != kFormatVersion) {
    return fail(Errc::unsupported,
                "has format {}, but this Varve reads formats 1 to {}; upgrade Varve",
                superblock.format, kFormatVersion);
  }
  if (const std::uint64_t unknown = superblock.features & ~kKnownFeatures; unknown != 0) {
    return fail(Errc::unsupported, "uses features ({:#x}) that this Varve lacks; upgrade Varve",
                unknown);
  }
  Decoded outcome = Decoded::sound;
  if (superblock.format == 1) {
    superblock = format_1::decode_superblock(in);
  } else {
    outcome = decode_fields(in, superblock, superblock_fields);
  }
  if (outcome == Decoded::unsupported) {
    return fail(Errc::unsupported, "uses features that this Varve lacks; upgrade Varve");
  }
  if (outcome != Decoded::sound || !in.ok() || superblock.address != address ||
      !is_sound(superblock)) {
    return damaged_superblock();
  }
  return superblock;
}

}  // namespace varve
