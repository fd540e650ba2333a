// The store that another store was once a part or a copy of.
#pragma once

#include <cstdint>
#include <string>

#include "iouring/executor.h"

namespace varve {

struct Parent {
  enum class Relation : std::uint8_t { copied, detached };

  Relation relation = Relation::copied;
  /// A long one lacks its start.
  std::string path;
  /// When the two last held the same. Zero if that is not known.
  WallTime since{};

  bool operator==(const Parent&) const = default;
};

}  // namespace varve
