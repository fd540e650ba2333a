// A clone that stands in for a mounted snapshot, so that its file system can replay the journal.
// Its name tells which process on which host uses it. Calls block.
#pragma once

#include "nbd/tools/session/session.h"

namespace varve {

/// Gives the clone's name.
[[nodiscard]] Result<std::string> make_scratch_clone(Session& session, const std::string& snapshot);
/// Logs a failure.
void remove_scratch_clone(const std::string& store, const std::string& name);
/// Those of this host whose process was killed, or ended by a power cut.
void remove_abandoned_scratch_clones(Session& session, const ListReply& listed);

}  // namespace varve
