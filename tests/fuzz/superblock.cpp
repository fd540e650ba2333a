// The input is a superblock after its magic and checksum, which are made to fit. Whatever decodes
// must encode to the same again, and is then opened over the sample store.
#include "store/format/superblock.h"

#include "tests/fuzz/rig/forged_store.h"

namespace varve::fuzz::superblock_target {
namespace {

constexpr std::size_t kBodyStart = 16;

std::vector<Input> seeds() {
  const Buffer block = encode_superblock(sample_superblock(), DeviceOffset{});
  return {Input(block.data() + kBodyStart, block.data() + 512)};
}

void run_input(Bytes input) {
  const Buffer block = encode_superblock(sample_superblock(), DeviceOffset{});
  const MutableBytes body = block.bytes().subspan(kBodyStart);
  std::ranges::fill(body, std::byte{});
  std::ranges::copy(input.first(std::min(input.size(), body.size())), body.begin());
  const Checksum checksum = checksum_of(body);
  std::memcpy(body.data() - sizeof checksum, &checksum, sizeof checksum);

  const Result<Superblock> decoded = decode_superblock(block.bytes(), DeviceOffset{});
  if (!decoded) return;
  const Result<Superblock> again =
      decode_superblock(encode_superblock(*decoded, DeviceOffset{}).bytes(), DeviceOffset{});
  VARVE_ASSERT(again && *again == *decoded);

  sim::SimDisk disk = sample_disk().fork();
  forge_superblock(disk, *decoded);
  exercise(disk);
}

const Target kTarget("superblock", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::superblock_target
