// Moves a layer's frozen table into the index, a few windows to a transaction.
//
// Both functions start at `offset`, and return where to go on, or nothing at the end of the table.
#pragma once

#include "store/epoch/view.h"

namespace varve {

/// How many windows one transaction of background work takes on.
inline constexpr std::size_t kWindowsPerTransaction = 32;

/// Straight into the volume's rows. Every earlier step must be done, and the layer have no rows.
[[nodiscard]] std::optional<std::uint64_t> merge_frozen(Transaction& transaction,
                                                        const Catalog& catalog,
                                                        const Volume& volume, const Step& step,
                                                        std::uint64_t offset);

/// Into the layer's own rows. The cost does not depend on what the volume holds.
[[nodiscard]] std::optional<std::uint64_t> spill_frozen(Transaction& transaction,
                                                        const Catalog& catalog, const Layer& layer,
                                                        std::uint64_t offset);

/// Moves some of a layer's rows into the volume's. Returns true once the layer has none left.
[[nodiscard]] bool flatten_rows(Transaction& transaction, const Catalog& catalog,
                                const Volume& volume, const Step& step);

}  // namespace varve
