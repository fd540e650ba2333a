// One connection to both stores, over which the destination catches up.
#pragma once

#include "nbd/tools/send/transfer.h"

namespace varve {

struct PassOptions {
  std::string shard;
  std::string source_id;
  /// Labels that were added to snapshots before this one are not looked for.
  Epoch from{};
  std::function<bool()> must_pause = [] { return false; };
};

[[nodiscard]] Failure same_store();

/// Returns the nonce of the HCE that both now have, or nothing if it paused. Fails with Errc::busy
/// if another pass may succeed.
[[nodiscard]] Result<std::optional<std::uint64_t>> run_pass(const SendPlan& plan,
                                                            const PassOptions& options,
                                                            const SendObserver& observer,
                                                            SendTotals& totals);

}  // namespace varve
