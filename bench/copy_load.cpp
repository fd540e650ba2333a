// Writes a file to a volume through the C library, 1 MiB at a time and many at once, for links.py.
//
//   varve-bench-copy FILE STORE VOLUME

#include <fstream>
#include <iostream>
#include <memory>
#include <stdexcept>
#include <vector>

#include "varve/varve.h"

namespace {

constexpr std::size_t kBlockBytes = std::size_t{1} << 20U;
constexpr std::size_t kBlocksInFlight = 16;

struct Block {
  std::vector<char> bytes = std::vector<char>(kBlockBytes);
  std::uint64_t request = 0;
};

void need(varve_status status) {
  if (status != VARVE_OK) throw std::runtime_error(varve_error());
}

}  // namespace

int main(int count, char** words) try {
  if (count != 4) throw std::invalid_argument("run this through bench/run links");
  std::ifstream file(words[1], std::ios::binary);
  std::vector<Block> blocks(kBlocksInFlight);
  varve_store* store = nullptr;
  varve_disk* disk = nullptr;
  need(varve_connect(words[2], 0, &store));
  need(varve_open(store, words[3], 0, &disk));
  const std::unique_ptr<varve_disk, decltype(&varve_close)> closer(disk, varve_close);
  for (std::uint64_t index = 0; file; ++index) {
    Block& block = blocks[index % kBlocksInFlight];
    if (index >= kBlocksInFlight) need(varve_finish(disk, block.request));
    file.read(block.bytes.data(), kBlockBytes);
    const auto length = static_cast<std::size_t>(file.gcount());
    need(varve_start_write(disk, block.bytes.data(), length, length == 0 ? 0 : index * kBlockBytes,
                           &block.request));
  }
  need(varve_sync(disk));
  varve_disconnect(store);
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
