// One connection to both stores of a send, over which the destination catches up. Calls block.
#pragma once

#include "nbd/tools/send/transfer.h"

namespace varve {

/// What a sender remembers of one shard from pass to pass.
struct ShardJob {
  std::string name;
  /// The one snapshot to send, if not all.
  std::optional<ExportName> only;
  bool may_discard = false;
  /// Labels that were added to snapshots before this one are not looked for.
  Epoch from{};
  /// The nonce of the HCE that both had after the last whole pass, and the source's `renames` then.
  std::uint64_t sent = 0;
  std::uint64_t renames = 0;
};

class Pass {
 public:
  /// `source` gives the store's id and its renames.
  Pass(const SendPlan& plan, const SurveyReply& source, const SendObserver& observer,
       SendTotals& totals, std::function<bool()> must_pause);
  Pass(const Pass&) = delete;
  Pass& operator=(const Pass&) = delete;
  ~Pass() { totals_.wire_bytes += destination_.control_bytes(); }

  /// Fails with Errc::busy if another pass may succeed.
  [[nodiscard]] Result<Transfer::Outcome> run(ShardJob& job);

 private:
  [[nodiscard]] Result<> check_ids_differ(const std::string& shard);

  const SendPlan& plan_;
  const SurveyReply& surveyed_;
  const SendObserver& observer_;
  SendTotals& totals_;
  std::function<bool()> must_pause_;
  Endpoint source_;
  Endpoint destination_;
  bool has_compared_ids_ = false;
};

[[nodiscard]] Failure same_store();

}  // namespace varve
