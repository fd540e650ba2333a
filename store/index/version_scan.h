// Goes through the data extents of the whole index, a few rows at a time, and steps over pages that
// are lost. The index may change between two steps.
#pragma once

#include "store/index/index.h"

namespace varve {

struct DataVersion {
  OwnerId owner{};
  Epoch death{};
  Extent extent;
};

class VersionScan {
 public:
  explicit VersionScan(Index& index);

  /// The data in the next rows, which may be none, as the index has it at the instant of the
  /// return. Nothing at the end.
  Task<std::optional<std::vector<DataVersion>>> next();

 private:
  Index& index_;
  /// What is left to visit. The last range comes first.
  std::vector<KeyRange> rest_;
};

}  // namespace varve
