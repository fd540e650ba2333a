// The catalog as one row of the index. Tables of recent writes are no part of it.
#pragma once

#include "iouring/result.h"
#include "store/epoch/catalog.h"

namespace varve {

[[nodiscard]] Blob encode_catalog(const Catalog& catalog);
/// Fills an empty catalog. Every layer is taken to have rows.
[[nodiscard]] Result<> decode_catalog(Bytes row, Catalog& catalog);

}  // namespace varve
