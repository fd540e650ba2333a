// What a leader does with several members at once.
#pragma once

#include <functional>
#include <memory>
#include <set>
#include <span>

#include "nbd/client/group/member.h"

namespace varve {

/// Ascending by id. Everyone takes claims in this order, so no two wait for each other.
using Members = std::vector<Member*>;

/// Runs the jobs 0 to `count` - 1, each on a thread. Waits for all, and gives the first failure.
[[nodiscard]] Result<> in_parallel(std::size_t count,
                                   const std::function<Result<>(std::size_t)>& job);
[[nodiscard]] Result<> on_each(const Members& members, const std::function<Result<>(Member&)>& job);
/// Lets `start` send each member an order, and only then waits for them. Gives the first failure.
[[nodiscard]] Result<> order_each(const Members& members,
                                  const std::function<Result<>(Member&)>& start);
template <typename Request>
[[nodiscard]] Result<> order_all(const Members& members, const Request& request) {
  return order_each(members, [&](Member& member) { return member.start_order(request); });
}

[[nodiscard]] Result<> check_member_count(std::size_t count);
/// Reaches all that were `named`. Two names for one shard give one member.
[[nodiscard]] Result<Members> gather(std::span<const std::unique_ptr<Member>> named);
/// Waits up to the members' timeout for those who have the claims now.
[[nodiscard]] Result<> claim_all(const Members& members);
/// Needs no claim, and takes nothing back if it fails.
[[nodiscard]] Result<> flush_group(const Members& members, std::optional<Epoch> epoch);

/// With a new id and the time, for the first epoch that is open on all.
[[nodiscard]] Round new_round(const Members& members);
/// Null unless it is among them.
[[nodiscard]] Member* find_member(const Members& members, MemberId id);

/// The snapshots that the members made together, and all still keep. Snapshots that merely have the
/// same number are not among them.
[[nodiscard]] Result<std::set<Epoch>> shared_snapshots(const Members& members);
/// Zero if there is none.
[[nodiscard]] Result<Epoch> last_shared_snapshot(const Members& members);

}  // namespace varve
