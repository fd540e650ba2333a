// The input is an index page. It becomes the root of the sample store, with a fitting checksum, so
// this reaches every row's parser too: the catalog, the segment table, extents and the ledger.
#include "store/format/page.h"
#include "tests/fuzz/rig/forged_store.h"

namespace varve::fuzz::index_target {
namespace {

std::vector<Input> seeds() {
  std::vector<Input> inputs = sample_pages();
  // The rows of the whole sample index, gathered into one leaf as far as they fit.
  Page leaf;
  std::size_t bytes = kPageHeaderBytes;
  for (const Input& block : inputs) {
    const Page page = decode_page(block).value();
    for (std::size_t i = 0; page.is_leaf() && i < page.keys.size(); ++i) {
      bytes += page.item_bytes(i, Key{});
      if (bytes <= kPageBytes) leaf.put(page.keys[i], page.value(i));
    }
  }
  encode_page(leaf, inputs.emplace_back(kPageBytes));
  return inputs;
}

void run_input(Bytes input) {
  Blob block(input.begin(), input.end());
  block.resize(kPageBytes);
  const std::optional<Page> page = decode_page(block);
  if (!page) return;
  Blob again(kPageBytes);
  encode_page(*page, again);
  VARVE_ASSERT(decode_page(again).value().keys == page->keys);

  Superblock superblock = sample_superblock();
  PageRef& root = superblock.checkpoint.root;
  root.checksum = checksum_of(block);
  sim::SimDisk disk = sample_disk().fork();
  disk.poke(raw(root.address), block);
  disk.poke(raw(superblock.geometry.second_replica_of(root.address)), block);
  forge_superblock(disk, superblock);
  exercise(disk);
}

const Target kTarget("index", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::index_target
