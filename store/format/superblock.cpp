#include "store/format/superblock.h"

#include "store/api/limits.h"

namespace varve {
namespace {

constexpr std::array<char, 8> kSuperblockMagic{'V', 'A', 'R', 'V', 'E', '\r', '\n', '\x1a'};
/// The checksum follows the magic, and covers the rest of the block.
constexpr std::size_t kCheckedFrom = sizeof kSuperblockMagic + sizeof(Checksum);

/// A reader must refuse a store that has a required feature it does not know.
constexpr std::uint64_t kKnownRequiredFeatures = 0;

void encode_checkpoint(Encoder& out, const Checkpoint& checkpoint) {
  out.varint(checkpoint.incarnation);
  out.varint(checkpoint.is_final);
  out.varint(checkpoint.crashes);
  out.varint(checkpoint.log.segment);
  out.varint(checkpoint.log.offset);
  out.varint(checkpoint.log.next_segment);
  out.varint(checkpoint.log.last);
  out.varint(checkpoint.root.address);
  out.fixed(checkpoint.root.checksum);
  out.varint(checkpoint.next_page);
  out.varint(checkpoint.late_pages.size());
  for (const PageCount& late : checkpoint.late_pages) {
    out.varint(late.segment);
    out.varint(late.pages);
  }
}

Checkpoint decode_checkpoint(Decoder& in, const Geometry& geometry) {
  const auto segment = [&] {
    const SegmentId id = in.up_to(static_cast<SegmentId>(geometry.segment_count() - 1));
    in.require(!geometry.holds_superblock(id));
    return id;
  };
  const auto page = [&] {
    const DeviceOffset at{in.varint()};
    in.require(at == DeviceOffset{} ||
               (geometry.contains(at) && !geometry.holds_superblock(geometry.segment_at(at)) &&
                raw(at) % kPageBytes == 0 &&
                raw(at) % geometry.segment_bytes < geometry.segment_bytes / 2));
    return at;
  };
  Checkpoint checkpoint{
      .incarnation = in.varint(),
      .is_final = in.up_to(true),
      .crashes = in.varint(),
      .log = {segment(), in.up_to(geometry.segment_bytes), segment(), Sequence{in.varint()}},
      .root = {page(), in.fixed<Checksum>()},
      .next_page = page(),
  };
  in.require(checkpoint.log.offset % kBlockBytes == 0 &&
             checkpoint.log.segment != checkpoint.log.next_segment);
  checkpoint.late_pages.resize(in.up_to(kMaxLateSegments));
  for (PageCount& late : checkpoint.late_pages) {
    late = {segment(), in.up_to(static_cast<std::uint32_t>(geometry.segment_bytes / kPageBytes))};
  }
  return checkpoint;
}

void encode_identity(Encoder& out, const Superblock& superblock) {
  out.varint(true);
  out.fixed(superblock.id);
  out.varint(superblock.time.time_since_epoch().count());
  out.fixed(superblock.sent);
  out.fixed(superblock.confirmed);
  for (const HalfRecord& record : superblock.halves) out.fixed(record.fingerprint);
  out.varint(superblock.incarnation_steps.size());
  for (const std::uint32_t step : superblock.incarnation_steps) out.fixed(step);
  out.varint(superblock.parent.has_value());
  if (!superblock.parent) return;
  out.varint(superblock.parent->relation);
  out.varint(superblock.parent->since.time_since_epoch().count());
  out.text(superblock.parent->path);
}

/// The first release wrote zeroes here. What it did write bounds what its mirror can have seen.
void infer_identity(Superblock& superblock) {
  superblock.id = superblock.store;
  superblock.sent.generation = superblock.generation;
  if (superblock.generation > 0 && superblock.halves.size() == kMaxHalves &&
      std::ranges::all_of(superblock.halves, &HalfRecord::is_current)) {
    superblock.confirmed.generation = superblock.generation - 1;
  }
}

void decode_identity(Decoder& in, Superblock& superblock) {
  if (!in.flag()) {
    infer_identity(superblock);
    return;
  }
  const auto time = [&in] { return WallTime(std::chrono::seconds(in.up_to(kMaxSuperblockTime))); };
  superblock.id = in.fixed<StoreId>();
  superblock.time = time();
  superblock.sent = in.fixed<Revision>();
  superblock.confirmed = in.fixed<Revision>();
  for (HalfRecord& record : superblock.halves) record.fingerprint = in.fixed<Fingerprint>();
  superblock.incarnation_steps.resize(in.up_to(kMaxIncarnationSteps));
  for (std::uint32_t& step : superblock.incarnation_steps) step = in.fixed<std::uint32_t>();
  if (!in.flag()) return;
  superblock.parent = Parent{.relation = in.up_to(Parent::Relation::detached)};
  superblock.parent->since = time();
  superblock.parent->path = in.text(kMaxParentPathBytes);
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

Buffer encode_superblock(const Superblock& superblock, DeviceOffset address) {
  Blob body;
  Encoder out(body);
  out.fixed(kFormatVersion);
  out.fixed(kKnownRequiredFeatures);
  out.fixed(superblock.store);
  out.fixed(address);
  out.fixed(superblock.generation);
  out.fixed(superblock.geometry);
  encode_checkpoint(out, superblock.checkpoint);
  out.fixed(superblock.self);
  out.varint(superblock.halves.size());
  for (const HalfRecord& record : superblock.halves) {
    out.fixed(record.id);
    out.varint(record.is_current);
    out.text(record.path);
  }
  encode_identity(out, superblock);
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
  if (in.fixed<Checksum>() != checksum_of(block.subspan(kCheckedFrom))) {
    return damaged_superblock();
  }
  if (const auto version = in.fixed<std::uint32_t>(); version != kFormatVersion) {
    return fail(Errc::unsupported, "has format {}, but this Varve reads format {}; upgrade Varve",
                version, kFormatVersion);
  }
  if (const auto unknown = in.fixed<std::uint64_t>() & ~kKnownRequiredFeatures; unknown != 0) {
    return fail(Errc::unsupported, "uses features ({:#x}) that this Varve lacks; upgrade Varve",
                unknown);
  }

  Superblock superblock{.store = in.fixed<StoreId>()};
  in.require(in.fixed<DeviceOffset>() == address);
  superblock.generation = in.fixed<std::uint64_t>();
  superblock.geometry = in.fixed<Geometry>();
  if (!superblock.geometry.is_valid()) return damaged_superblock();
  superblock.checkpoint = decode_checkpoint(in, superblock.geometry);
  superblock.self = in.fixed<std::uint64_t>();
  superblock.halves.resize(in.up_to(kMaxHalves));
  for (HalfRecord& record : superblock.halves) {
    record = {in.fixed<std::uint64_t>(), in.up_to(true), in.text(kMaxPathBytes)};
  }
  decode_identity(in, superblock);
  in.require(superblock.record_of(superblock.self) != nullptr);
  in.require(superblock.halves.size() < 2 || superblock.halves[0].id != superblock.halves[1].id);
  if (!in.ok()) return damaged_superblock();
  return superblock;
}

}  // namespace varve
