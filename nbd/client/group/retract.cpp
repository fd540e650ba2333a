#include "nbd/client/group/retract.h"

#include "nbd/client/group/recover.h"
#include "nbd/protocol/control/query_messages.h"

namespace varve {
namespace {

Result<> take_lead(const Members& members) {
  for (const Member* member : members) {
    if (member->state().knows_actions) continue;
    return member->with_context(
        {Errc::unsupported, "this server's release can only commit as a group; upgrade it"});
  }
  VARVE_TRY(claim_all(members));
  VARVE_TRY(resolve(members));
  return {};
}

Result<> carry_out_round(const Members& members, Round::Action action, Epoch epoch, bool force) {
  Round round = new_round(members);
  round.action = action;
  round.epoch = epoch;
  Result<> prepared = order_all(members, GroupBeginRequest{.round = round, .force = force});
  if (prepared) return decide(members, round);
  std::ignore = order_all(members, GroupCancelRequest{.round = round.id});
  return prepared;
}

/// The snapshot must have the same number on all members.
Result<Epoch> find_on_all(const Members& members, const std::string& epoch_or_label) {
  std::optional<Epoch> found;
  for (Member* member : members) {
    const Result<ExportName> name = parse_export_name(member->state().shard + '@' + epoch_or_label);
    VARVE_TRY(name);
    const Result<EpochStat> snapshot = member->call<StatRequest, EpochStat>({*name, Epoch{}});
    VARVE_TRY(snapshot);
    if (found.value_or(snapshot->entry.epoch) != snapshot->entry.epoch) {
      return fail(Errc::invalid, "{} is snapshot {} on {} and {} on {}; give a number",
                  quote(epoch_or_label), raw(found.value()), address_of(members.front()->uri()),
                  raw(snapshot->entry.epoch), address_of(member->uri()));
    }
    found = snapshot->entry.epoch;
  }
  return found.value();
}

Result<Epoch> find_target(const Members& members, const std::string& epoch_or_label, bool force) {
  const Result<std::set<Epoch>> shared = shared_snapshots(members);
  VARVE_TRY(shared);
  if (epoch_or_label.empty()) {
    if (!shared->empty()) return *shared->rbegin();
    return fail(
        Errc::not_found,
        "the members share no snapshot to go back to; 'varve group abort' takes each to its "
        "own newest one");
  }
  Result<Epoch> epoch = find_on_all(members, epoch_or_label);
  if (!epoch || force || shared->contains(*epoch)) return epoch;
  return fail(Errc::not_permitted,
              "the members did not make snapshot {} together, so it is not one point in time; pass "
              "--force to go back to it all the same",
              raw(*epoch));
}

}  // namespace

Result<> abort_group(const Members& members, std::optional<Epoch> epoch, bool force) {
  if (epoch == Epoch{}) return fail(Errc::invalid, "epochs start at 1, so 0 cannot be aborted");
  VARVE_TRY(take_lead(members));
  return carry_out_round(members, Round::Action::abort, epoch.value_or(Epoch{}), force);
}

Result<Epoch> roll_back_group(const Members& members, const std::string& epoch_or_label,
                              bool force) {
  VARVE_TRY(take_lead(members));
  Result<Epoch> target = find_target(members, epoch_or_label, force);
  VARVE_TRY(target);
  VARVE_TRY(carry_out_round(members, Round::Action::rollback, *target, force));
  return target;
}

Result<> slip_group(const Members& members, Epoch before) {
  VARVE_TRY(take_lead(members));
  return carry_out_round(members, Round::Action::slip, before, false);
}

}  // namespace varve
