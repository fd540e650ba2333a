// Makes up the steps of a lease's holder and of a group commit's leader.
#include "store/api/limits.h"
#include "tests/sim/run/workload.h"

namespace varve::sim {
namespace {

/// The store makes only odd ones.
constexpr LeaseId kForeignLease{2};

std::string pick_label(Random& random) {
  return random.percent(25) ? random.one_of({"daily", "golden", "nightly"}) : "";
}

GroupMembers pick_members(Random& random) {
  GroupMembers members{{MemberId{1}, "here"}};
  for (const std::uint64_t id : {2U, 3U}) {
    if (random.percent(80)) members.push_back({MemberId{id}, fmt::format("server{}", id)});
  }
  return members;
}

Round pick_round(const Model::Shard& shard, Random& random) {
  Round round{.id = RoundId{random.next() | 1U},
              .epoch = Epoch{raw(shard.staging) + random.one_of({0U, 0U, 0U, 1U, 2U})},
              .members = pick_members(random),
              .label = pick_label(random),
              .time = WallTime(std::chrono::seconds(random.below(1'000'000))),
              .is_transient = random.percent(50),
              .is_partial = random.percent(30)};
  if (random.percent(35)) {
    round.action =
        random.one_of({Round::Action::abort, Round::Action::rollback, Round::Action::slip});
    round.label.clear();
    if (round.action == Round::Action::abort) {
      if (random.percent(30)) round.epoch = random.percent(80) ? Epoch{} : shard.hce;
    } else if (!shard.snapshots.empty() && random.percent(90)) {
      round.epoch = random.pick(shard.snapshots).first;
    }
  } else if (random.percent(50)) {
    round.writer = BatchWriterId{random.next() | 1U};
    if (random.percent(95)) round.epoch = next(round.epoch);
  } else if (random.percent(shard.closed.empty() ? 5 : 60)) {
    round.epoch = Epoch{raw(shard.staging) - 1};
  }
  return round;
}

}  // namespace

std::string pick_text(Random& random) {
  return fmt::format("{:.<{}}", random.below(1000), random.skewed(kMaxNoteBytes));
}

std::optional<Verb> pick_next_step(const Model::Shard& shard, Random& random) {
  if (shard.lease && random.percent(75)) {
    if (shard.lease->id == LeaseId{}) return Verb::lease;
    return random.one_of({Verb::lease, Verb::lease, Verb::shape, Verb::shape, Verb::retire,
                          Verb::save_token, Verb::save_token, Verb::deliver, Verb::deliver,
                          Verb::deliver, Verb::abort});
  }
  if (!shard.round || random.percent(45)) return std::nullopt;
  if (random.percent(20)) return Verb::cancel;
  return shard.round->is_prepared ? Verb::decide : Verb::seal;
}

void fill_in_lease_step(Command& command, const Model::Shard& shard, Random& random) {
  const Model::Lease lease = shard.lease.value_or(Model::Lease{});
  // Deliver disconnects the clients of the volumes that leave, and no other step any.
  command.force = command.verb == Verb::deliver;
  if (command.verb == Verb::lease) {
    // Only the old id tells, after a crash, whether another goal has taken the old one's place.
    const bool keeps_goal = shard.lease && (lease.id == LeaseId{} || random.percent(70));
    command.nonce = keeps_goal ? lease.goal : random.next();
    command.has_wrong_base = random.percent(5);
    return;
  }
  command.lease = random.percent(95) ? lease.id : lease.former;
  if (command.lease == LeaseId{}) command.lease = kForeignLease;
  if (command.verb == Verb::save_token) command.text = pick_text(random);
  if (command.verb == Verb::deliver) {
    command.epoch = Epoch{raw(shard.hce) + random.one_of<std::uint64_t>(
                                               {0, 1, 1, 1, 1, 2, 3, 9, 2 * kMaxEpochsAhead})};
    command.label = pick_label(random);
    command.nonce = random.next();
  }
}

void fill_in_group_step(Command& command, const Model::Shard& shard, Random& random) {
  if (command.verb == Verb::begin) {
    command.round = pick_round(shard, random);
    return;
  }
  command.round.id = shard.round && random.percent(95) ? shard.round->id : RoundId{2};
  if (command.verb != Verb::settle || shard.groups.empty()) return;
  const Group& group = random.pick(shard.groups).second;
  command.round.id = group.round;
  if (random.percent(80)) {
    command.round.members = random.percent(60) ? group.members : pick_members(random);
  }
}

}  // namespace varve::sim
