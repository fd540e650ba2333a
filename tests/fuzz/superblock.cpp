// The input is a superblock after its magic and checksum, which are made to fit. Whatever decodes
// must encode to the same again, and is then opened over the sample store.
#include "store/format/superblock.h"

#include "tests/fuzz/rig/forged_store.h"

namespace varve::fuzz::superblock_target {
namespace {

constexpr std::size_t kBodyStart = 16;

Input in_format_1(const Superblock& superblock) {
  const Checkpoint& checkpoint = superblock.checkpoint;
  Input body;
  Encoder out(body);
  out.fixed(std::uint32_t{1});
  out.fixed(superblock.features);
  out.fixed(superblock.store);
  out.fixed(DeviceOffset{});
  out.fixed(superblock.generation);
  out.fixed(superblock.geometry);
  std::apply([&](auto... numbers) { (out.varint(numbers), ...); },
             std::tuple(checkpoint.incarnation, checkpoint.is_final, checkpoint.crashes,
                        checkpoint.log.segment, checkpoint.log.offset, checkpoint.log.next_segment,
                        checkpoint.log.last, checkpoint.root.address));
  out.fixed(checkpoint.root.checksum);
  out.varint(checkpoint.next_page);
  out.varint(checkpoint.late_pages.size());
  for (const PageCount& late : checkpoint.late_pages) {
    out.varint(late.segment);
    out.varint(late.pages);
  }
  out.fixed(superblock.self);
  out.varint(1);
  out.fixed(superblock.self);
  out.varint(true);
  out.text(superblock.halves.at(0).path);
  return body;
}

std::vector<Input> seeds() {
  const Buffer block = encode_superblock(sample_superblock(), DeviceOffset{});
  return {Input(block.data() + kBodyStart, block.data() + 512), in_format_1(sample_superblock())};
}

void run_input(Bytes input) {
  const Buffer block = encode_superblock(sample_superblock(), DeviceOffset{});
  const MutableBytes body = block.bytes().subspan(kBodyStart);
  std::ranges::fill(body, std::byte{});
  std::ranges::copy(input.first(std::min(input.size(), body.size())), body.begin());
  const Checksum checksum = checksum_of(body);
  std::memcpy(body.data() - sizeof checksum, &checksum, sizeof checksum);

  Result<Superblock> decoded = decode_superblock(block.bytes(), DeviceOffset{});
  if (!decoded) return;
  const Result<Superblock> again =
      decode_superblock(encode_superblock(*decoded, DeviceOffset{}).bytes(), DeviceOffset{});
  decoded->format = kFormatVersion;
  VARVE_ASSERT(again && *again == *decoded);

  sim::SimDisk disk = sample_disk().fork();
  forge_superblock(disk, *decoded);
  exercise(disk);
}

const Target kTarget("superblock", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::superblock_target
