// Goes on with the transfers of bank.h through the write-back library.
//
//   varve-bank [--small] SYNCS URI URI URI
//
// Prints the number of transfers that it found, and then that of each sync which has returned.
// Without --small, each batch is too large to go in the request that prepares it.

#include "tests/support/programs/bank.h"

#include <cstdlib>
#include <iostream>

#include "varve/write_back.h"

namespace varve::test::bank {
namespace {

using client::Change;

constexpr std::uint64_t kPaddingOffset = 500'000;

void need(const client::Status& status) {
  if (status) return;
  std::cerr << status.message << '\n';
  std::_Exit(EXIT_FAILURE);
}

template <typename T>
T load(client::WriteBackCache& cache, Place place) {
  T value{};
  need(cache.read(place.branch, place.offset, std::as_writable_bytes(std::span(&value, 1))));
  return value;
}

template <typename T>
Change change_to(Place place, const T& value) {
  return Change::write(place.branch, place.offset, std::as_bytes(std::span(&value, 1)));
}

void transfer(client::WriteBackCache& cache, Ledger& ledger, std::span<const std::byte> padding) {
  const auto [from, to, amount] = Transfer(ledger.transfers++);
  const std::int64_t less = load<std::int64_t>(cache, place_of(from)) - amount;
  const std::int64_t more = load<std::int64_t>(cache, place_of(to)) + amount;
  std::vector<Change> unit{change_to(place_of(from), less), change_to(place_of(to), more)};
  for (std::size_t i = 0; i < kBranches; ++i) unit.push_back(change_to({i, 0}, ledger));
  unit.push_back(Change::write(0, kPaddingOffset, padding));
  need(cache.apply(unit));
}

void run(bool is_small, int syncs, const std::vector<std::string>& uris) {
  client::WriteBackCache cache;
  // A server may be down just now.
  while (cache.open(uris, {.timeout = std::chrono::minutes(1), .keep_snapshots = true}).code ==
         client::Status::Code::unavailable) {
  }
  const std::vector padding(is_small ? 0 : 20'000, std::byte{1});
  Ledger ledger{.transfers = load<Ledger>(cache, {0, 0}).transfers};
  for (std::cout << ledger.transfers << '\n'; syncs > 0; --syncs) {
    for (int i = 0; i < 5; ++i) transfer(cache, ledger, padding);
    need(cache.sync());
    std::cout << ledger.transfers << '\n';
  }
  need(cache.close());
}

}  // namespace
}  // namespace varve::test::bank

int main(int count, char** words) {
  const bool is_small = count > 1 && words[1] == std::string_view("--small");
  const std::vector<std::string> arguments(words + (is_small ? 2 : 1), words + count);
  std::cout << std::unitbuf;
  varve::test::bank::run(is_small, std::stoi(arguments.at(0)),
                         {arguments.begin() + 1, arguments.end()});
}
