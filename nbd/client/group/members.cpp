#include "nbd/client/group/members.h"

#include <algorithm>
#include <future>
#include <map>
#include <mutex>
#include <random>

#include "iouring/blocked_signals.h"
#include "nbd/protocol/control/epoch_messages.h"
#include "nbd/protocol/control/send_messages.h"
#include "store/api/limits.h"

namespace varve {
namespace {

MemberId id_of(const Member* member) { return member->state().id; }

}  // namespace

Result<> in_parallel(std::size_t count, const std::function<Result<>(std::size_t)>& job) {
  std::vector<std::future<Result<>>> others;
  // Without a thread to be had, a job runs when its result is asked for.
  for (std::size_t i = 1; i < count; ++i) {
    const BlockedSignals blocked;
    others.push_back(std::async(std::launch::async | std::launch::deferred, job, i));
  }
  Result<> first = count == 0 ? Result<>() : job(0);
  for (std::future<Result<>>& other : others) {
    if (Result<> outcome = other.get(); first) first = std::move(outcome);
  }
  return first;
}

Result<> on_each(const Members& members, const std::function<Result<>(Member&)>& job) {
  return in_parallel(members.size(), [&](std::size_t i) { return job(*members[i]); });
}

Result<> order_each(const Members& members, const std::function<Result<>(Member&)>& start) {
  std::vector<Result<>> outcomes;
  for (Member* member : members) outcomes.push_back(start(*member));
  for (std::size_t i = 0; i < members.size(); ++i) {
    if (outcomes[i]) outcomes[i] = members[i]->finish_order();
  }
  for (const Result<>& outcome : outcomes) VARVE_TRY(outcome);
  return {};
}

Result<> check_member_count(std::size_t count) {
  if (count > 0 && count <= kMaxGroupMembers) return {};
  return fail(Errc::invalid, "a group has from 1 to {} members, not {}", kMaxGroupMembers, count);
}

Result<Members> gather(std::span<const std::unique_ptr<Member>> named) {
  VARVE_TRY(check_member_count(named.size()));
  Members members;
  for (const std::unique_ptr<Member>& member : named) members.push_back(member.get());
  VARVE_TRY(on_each(members, &Member::look));
  std::ranges::sort(members, {}, id_of);
  const auto twins = std::ranges::adjacent_find(members, [](const Member* a, const Member* b) {
    return id_of(a) == id_of(b) && a->state().server != b->state().server;
  });
  if (twins != members.end()) {
    return fail(Errc::invalid, "{} and {} serve copies of one store; leave one of them out",
                address_of(twins[0]->uri()), address_of(twins[1]->uri()));
  }
  members.erase(std::ranges::unique(members, {}, id_of).begin(), members.end());
  return members;
}

Result<> claim_all(const Members& members) {
  const std::chrono::milliseconds timeout = members.front()->timeout();
  const std::chrono::milliseconds term = 2 * timeout;
  VARVE_TRY(on_each(members, [&](Member& member) {
    return member.take_claim(term, /*waits=*/false).map([](bool /*is_taken*/) {});
  }));
  const auto first_missing = std::ranges::find(members, ClaimId{}, &Member::claim);
  const std::span<Member* const> rest(first_missing, members.end());
  for (Member* member : rest) member->release();

  const auto deadline = std::chrono::steady_clock::now() + timeout;
  for (Member* member : rest) {
    while (member->claim() == ClaimId{}) {
      if (std::chrono::steady_clock::now() > deadline) {
        return member->with_context({Errc::busy,
                                     "another client has the claim on this shard and has not "
                                     "released it; try again later"});
      }
      VARVE_TRY(member->take_claim(term, /*waits=*/true));
    }
  }
  return {};
}

Result<> flush_group(const Members& members, std::optional<Epoch> epoch) {
  return on_each(members, [epoch](Member& member) {
    return member.call(FlushRequest{member.state().shard, epoch}).map([](const ShardEpochs&) {});
  });
}

Round new_round(const Members& members) {
  // Opening one takes long in a virtual machine.
  thread_local std::random_device chance;
  Round round{.id = RoundId{std::uniform_int_distribution<std::uint64_t>(1)(chance)},
              .time = std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now())};
  for (const Member* member : members) {
    round.epoch = std::max(round.epoch, member->state().staging);
    round.members.push_back(member->as_recorded());
  }
  return round;
}

Member* find_member(const Members& members, MemberId id) {
  const auto found = std::ranges::find(members, id, id_of);
  return found == members.end() ? nullptr : *found;
}

Result<std::set<Epoch>> shared_snapshots(const Members& members) {
  std::mutex counting;
  std::map<std::pair<Epoch, std::uint64_t>, std::size_t> holders;
  const auto count_snapshots = [&](Member& member) -> Result<> {
    for (std::optional from = Epoch{}; from;) {
      const Result<HistoryReply> page = member.call(HistoryRequest{member.state().shard, *from});
      VARVE_TRY(page);
      const std::scoped_lock lock(counting);
      for (const SnapshotInfo& one : page->snapshots) ++holders[{one.epoch, one.nonce}];
      from = page->next;
    }
    return {};
  };
  VARVE_TRY(on_each(members, count_snapshots));
  std::set<Epoch> shared;
  for (const auto& [snapshot, count] : holders) {
    if (count == members.size()) shared.insert(snapshot.first);
  }
  return shared;
}

Result<Epoch> last_shared_snapshot(const Members& members) {
  return shared_snapshots(members).map(
      [](const std::set<Epoch>& shared) { return shared.empty() ? Epoch{} : *shared.rbegin(); });
}

}  // namespace varve
