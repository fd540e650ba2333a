// Reads what format 1 stored differently (docs/format.md). Nothing writes it any more.
#pragma once

#include "store/format/superblock.h"

namespace varve::format_1 {

/// From after the feature flags. The caller checks that it makes sense.
[[nodiscard]] Superblock decode_superblock(Decoder& in);
[[nodiscard]] Command decode_command(Decoder& in);
/// The same catalog as a record of format 2, whose decoder checks that it makes sense.
[[nodiscard]] Blob convert_catalog(Decoder& in);

}  // namespace varve::format_1
