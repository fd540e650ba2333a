// Who may lead a group commit on each shard, or cache writes to it. No I/O.
//
// A claim is exclusive, runs out unless it is renewed, and does not survive a restart. So whoever
// has the claims of all members knows that no earlier leader can still commit on any of them.
#pragma once

#include <functional>
#include <map>
#include <string>

#include "iouring/result.h"
#include "iouring/signal.h"
#include "store/api/group.h"

namespace varve {

class Claims {
 public:
  /// `on_end` is called whenever a claim ends, however it does.
  Claims(Executor& executor, std::function<void(const std::string& shard, ClaimId claim)> on_end)
      : executor_(executor), on_end_(std::move(on_end)), changed_(executor) {}

  /// Tells the holder, if there is one, that the shard is wanted, and waits for at most `timeout`.
  /// Gives ClaimId{} if it is still held then.
  Task<ClaimId> take(std::string shard, Duration term, Duration timeout);
  /// Fails with Errc::busy if the claim has ended.
  [[nodiscard]] Result<> renew(const std::string& shard, ClaimId claim);
  /// Renews, and says whether the shard is wanted: as soon as the answer is other than `known`, and
  /// at the latest when it is time to renew again.
  Task<Result<bool>> watch(std::string shard, ClaimId claim, bool known);
  /// Harmless if the claim has ended.
  void release(const std::string& shard, ClaimId claim);
  /// Ends every claim, and gives no more.
  void stop();

  [[nodiscard]] bool is_claimed(const std::string& shard) const { return claims_.contains(shard); }

 private:
  struct Claim {
    ClaimId id{};
    Duration term{};
    Executor::TimerId expiry{};
    bool is_wanted = false;
  };

  [[nodiscard]] Result<Claim*> find(const std::string& shard, ClaimId claim);

  Executor& executor_;
  std::function<void(const std::string& shard, ClaimId claim)> on_end_;
  std::map<std::string, Claim> claims_;
  Signal changed_;
  bool is_stopped_ = false;
};

}  // namespace varve
