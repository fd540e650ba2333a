// A bank whose accounts lie on three volumes. Its state follows from its number of transfers.
#pragma once

#include <array>
#include <cstdint>
#include <random>

namespace varve::test::bank {

inline constexpr std::size_t kBranches = 3;
inline constexpr std::size_t kAccounts = 24;

/// At the start of each volume.
struct Ledger {
  /// Lets a test find the data on the wire.
  std::array<char, 8> mark{"LEDGER!"};
  std::uint64_t transfers = 0;
};

/// Of a balance, which starts at zero and may be negative.
struct Place {
  std::size_t branch;
  std::uint64_t offset;
};

constexpr Place place_of(std::size_t account) {
  return {account % kBranches, 4096 + (account / kBranches * 5003)};
}

/// Always between two branches.
struct Transfer {
  explicit Transfer(std::uint64_t number) {
    std::minstd_rand random(number + 1);
    random.discard(3);
    from = random() % kAccounts;
    to = (from + 1 + (random() % 2) + (kBranches * (random() % 8))) % kAccounts;
    amount = static_cast<std::int64_t>(1 + (random() % 100));
  }

  std::size_t from;
  std::size_t to;
  std::int64_t amount;
};

}  // namespace varve::test::bank
