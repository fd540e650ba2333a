// Finds the snapshots that the members of a group made together, and all still keep. Snapshots that
// merely have the same number are not among them.
#pragma once

#include <set>

#include "nbd/client/group/members.h"

namespace varve {

[[nodiscard]] Result<std::set<Epoch>> shared_snapshots(const Members& members);
/// Zero if there is none.
[[nodiscard]] Result<Epoch> last_shared_snapshot(const Members& members);

}  // namespace varve
