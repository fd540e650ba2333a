// Aborts, rolls back and slips on all members of a group, or on none.
//
// Each is a round like a commit: every member prepares it durably before any carries it out, and
// whoever next has the claims finishes or cancels it. Each call does that first.
#pragma once

#include "nbd/client/group/members.h"

namespace varve {

/// Discards `epoch` and all after it; by default, all that is not committed. Clients of what is
/// discarded make it fail, unless `force` disconnects them.
[[nodiscard]] Result<> abort_group(const Members& members, std::optional<Epoch> epoch, bool force);
/// Returns the snapshot, which is by default the last one that the members share. `force` also
/// allows one that they did not make together.
[[nodiscard]] Result<Epoch> roll_back_group(const Members& members,
                                            const std::string& epoch_or_label, bool force);
[[nodiscard]] Result<> slip_group(const Members& members, Epoch before);

}  // namespace varve
