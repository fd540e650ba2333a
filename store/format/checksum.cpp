#include "store/format/checksum.h"

#include <xxhash.h>
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>  // Redirects XXH3 to the widest vectors that this processor has.
#endif

namespace varve {

Checksum checksum_of(Bytes bytes) { return Checksum{XXH3_64bits(bytes.data(), bytes.size())}; }

}  // namespace varve
