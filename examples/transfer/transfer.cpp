// Moves 1,000 coins, one by one, between two balances on different servers. Whatever crashes, and
// whenever, the sum of the two stays the same. It overwrites the first eight bytes of each volume.
//
//   transfer 'nbd+unix:///disk?socket=a.sock' 'nbd+unix:///disk?socket=b.sock'

#include <varve/write_back.h>

#include <array>
#include <iostream>

namespace {

using varve::client::Change;
using varve::client::Status;

Status transfer(const std::vector<std::string>& uris) {
  varve::client::WriteBackCache cache;
  if (Status opened = cache.open(uris); !opened) return opened;

  std::array<std::int64_t, 2> balances{};
  const auto bytes_of = [&](std::size_t volume) {
    return std::as_writable_bytes(std::span(&balances.at(volume), 1));
  };
  for (const std::size_t volume : {0U, 1U}) {
    if (Status read = cache.read(volume, 0, bytes_of(volume)); !read) return read;
  }

  for (int coin = 0; coin < 1000; ++coin) {
    --balances[0];
    ++balances[1];
    const std::array unit{Change::write(0, 0, bytes_of(0)), Change::write(1, 0, bytes_of(1))};
    if (Status applied = cache.apply(unit); !applied) return applied;
  }

  // Only the last value of each balance has to travel.
  if (Status synced = cache.sync(); !synced) return synced;
  std::cout << "balances: " << balances[0] << " and " << balances[1] << '\n';
  return cache.close();
}

}  // namespace

int main(int count, char** words) {
  if (count != 3) {
    std::cerr << "usage: transfer FROM_URI TO_URI\n";
    return 2;
  }
  const Status status = transfer({words[1], words[2]});
  if (!status) std::cerr << status.message << '\n';
  return status ? 0 : 1;
}
