// The commands of `varve group`.

#include "nbd/client/group/commit.h"
#include "nbd/client/group/members.h"
#include "nbd/client/group/recover.h"
#include "nbd/client/group/retract.h"
#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/text_table.h"
#include "nbd/tools/cli/views.h"

namespace varve {
namespace {

/// For all of them. Each binds only those that it takes.
struct GroupArguments {
  std::vector<std::string> uris;
  std::vector<std::string> excluded;
  std::optional<TimeLimit> time_limit;
  std::optional<Epoch> epoch;
  Epoch before{};
  OptionalLabel label;
  OptionalEpochOrLabel to;
  bool force = false;

  [[nodiscard]] std::chrono::milliseconds timeout() const {
    return time_limit ? time_limit->time : std::chrono::seconds(10);
  }
  [[nodiscard]] std::vector<std::string> excluded_addresses() const {
    std::vector<std::string> addresses;
    std::ranges::transform(excluded, std::back_inserter(addresses), address_of);
    return addresses;
  }
};

struct MemberEntry {
  std::string uri;
  ShardEpochs epochs;
  bool changed = false;
  Epoch unfinished_epoch{};
  /// What follows `varve group` in the command that is unfinished, or empty.
  std::string unfinished;
  VARVE_FIELDS(uri, epochs, changed, unfinished_epoch, unfinished)
};

struct GroupReport {
  Epoch epoch{};
  /// In the order of the command line.
  std::vector<MemberEntry> members;
  /// Two URIs can name one member.
  std::size_t distinct_count = 0;
  VARVE_FIELDS(epoch, members)
};

struct RecoveryReport {
  GroupReport group;
  std::vector<Epoch> finished;
  std::vector<Epoch> cancelled;
  std::vector<std::string> discarded;
  /// The same for aborts, rollbacks and slips, by name.
  std::vector<std::string> finished_commands;
  std::vector<std::string> cancelled_commands;
  VARVE_FIELDS(group, finished, cancelled, discarded, finished_commands, cancelled_commands)
};

/// Reaches the members, lets `act` work on them and give an epoch, and reports their state then.
Result<GroupReport> with_members(const GroupArguments& arguments,
                                 const std::function<Result<Epoch>(const Members&)>& act) {
  const std::vector<std::string> excluded = arguments.excluded_addresses();
  std::vector<std::unique_ptr<Member>> named;
  for (const std::string& uri : arguments.uris) {
    if (std::ranges::count(excluded, address_of(uri)) > 0) continue;
    VARVE_TRY(check_is_uri(uri));
    named.push_back(std::make_unique<Member>(uri, arguments.timeout()));
  }
  const Result<Members> members = gather(named);
  const Result<Epoch> epoch = members.and_then(act);
  VARVE_TRY(epoch);
  GroupReport report{.epoch = *epoch, .distinct_count = members->size()};
  for (const std::unique_ptr<Member>& one : named) {
    const MemberState& state = find_member(*members, one->state().id)->state();
    const std::optional<Round>& round = state.group.round;
    report.members.push_back({one->uri(),
                              {state.shard, state.hce, state.staging, state.intent_logs},
                              state.changed,
                              round ? round->epoch : Epoch{},
                              std::string(round ? name_for(round->action) : "")});
  }
  return report;
}

std::string shared_epoch_line(Epoch epoch) {
  if (epoch == Epoch{}) return "The members share no snapshot.\n";
  return fmt::format("The last epoch committed everywhere is {}.\n", raw(epoch));
}

Result<> print_done(Invocation& invocation, const GroupReport& report, const std::string& deed,
                    const std::string& more = "") {
  const std::size_t count = report.distinct_count;
  return invocation.print(
      report, fmt::format("{} on {} member{}.\n", deed, count, count == 1 ? "" : "s") + more);
}

Result<> run_group_commit(Invocation& invocation, const GroupArguments& arguments) {
  const Result<GroupReport> report = with_members(arguments, [&](const Members& members) {
    return commit_group(members, {arguments.epoch, arguments.label});
  });
  VARVE_TRY(report);
  return print_done(invocation, *report, fmt::format("Committed epoch {}", raw(report->epoch)));
}

/// For a command whose report has the last snapshot that the members share.
Result<> run_on_group(Invocation& invocation, const GroupArguments& arguments,
                      const std::string& deed, const std::function<Result<>(const Members&)>& act,
                      bool shows_shared = false) {
  const Result<GroupReport> report = with_members(arguments, [&](const Members& members) {
    return act(members).map([&] {
      const Result<Epoch> shared = last_shared_snapshot(members);
      if (!shared)
        say_event(Severity::warning, "the command is done, but then " + shared.error().message);
      return shared.value_or(Epoch{});
    });
  });
  VARVE_TRY(report);
  return print_done(invocation, *report, deed,
                    shows_shared ? shared_epoch_line(report->epoch) : "");
}

/// Asks on a terminal about what each member would lose by the request that is made for its shard.
template <typename MakeRequest>
Result<> confirm_on_each(const Invocation& invocation, const GroupArguments& arguments,
                         MakeRequest make_request) {
  if (!would_ask(invocation)) return {};
  Losses all;
  VARVE_TRY(with_members(arguments, [&](const Members& members) -> Result<Epoch> {
    for (const Member* member : members) {
      Session session(member->uri(), Need::query);
      session.ignore_named_export();
      const Result<Losses> losses = losses_of(session, make_request(member->state().shard));
      if (!losses) return member->with_context(losses.error());
      for (const std::string& loss : *losses) {
        all.push_back(fmt::format("on {}, {}", address_of(member->uri()), loss));
      }
    }
    return Epoch{};
  }));
  return confirm_losses(invocation, all);
}

Result<> run_group_flush(Invocation& invocation, const GroupArguments& arguments) {
  return run_on_group(invocation, arguments, "Flushed", [&](const Members& members) {
    return flush_group(members, arguments.epoch);
  });
}

Result<> run_group_abort(Invocation& invocation, const GroupArguments& arguments) {
  VARVE_TRY(confirm_on_each(invocation, arguments, [&](const std::string& shard) {
    return AbortRequest{shard, arguments.epoch, arguments.force};
  }));
  return run_on_group(invocation, arguments, "Aborted", [&](const Members& members) {
    return abort_group(members, arguments.epoch, arguments.force);
  });
}

Result<> run_group_slip(Invocation& invocation, const GroupArguments& arguments) {
  VARVE_TRY(confirm_on_each(invocation, arguments, [&](const std::string& shard) {
    return SlipRequest{shard, arguments.before};
  }));
  return run_on_group(
      invocation, arguments,
      fmt::format("Dropped the snapshots before epoch {}, except protected and newest ones,",
                  raw(arguments.before)),
      [&](const Members& members) { return slip_group(members, arguments.before); }, true);
}

Result<> run_group_rollback(Invocation& invocation, const GroupArguments& arguments) {
  VARVE_TRY(confirm_on_each(invocation, arguments, [&](const std::string& shard) {
    return RollbackRequest{shard, arguments.to, arguments.force};
  }));
  const Result<GroupReport> report = with_members(arguments, [&](const Members& members) {
    return roll_back_group(members, arguments.to, arguments.force);
  });
  VARVE_TRY(report);
  return print_done(invocation, *report, fmt::format("Rolled back to {}", raw(report->epoch)));
}

Result<> run_group_status(Invocation& invocation, const GroupArguments& arguments) {
  const Result<GroupReport> report = with_members(arguments, last_shared_snapshot);
  VARVE_TRY(report);
  TextTable table("<<>><");
  table.add({"MEMBER", "SHARD", "HCE", "STAGING", "STATE"});
  for (const auto& [uri, epochs, changed, unfinished_epoch, unfinished] : report->members) {
    std::string state = changed ? "changed" : "unchanged";
    if (!epochs.intent_logs.empty()) state += ", intent logs " + epoch_list(epochs.intent_logs);
    if (unfinished == name_for(Round::Action::snapshot)) {
      state += fmt::format(", epoch {} unfinished", raw(unfinished_epoch));
    } else if (!unfinished.empty()) {
      state += fmt::format(", {} unfinished", unfinished);
    }
    table.add(
        {address_of(uri), epochs.shard, show_epoch(epochs.hce), show_epoch(epochs.staging), state});
  }
  return invocation.print(*report, table.text() + '\n' + shared_epoch_line(report->epoch));
}

Result<> run_group_recover(Invocation& invocation, const GroupArguments& arguments) {
  Result<Recovery> recovery;
  const Result<GroupReport> group = with_members(arguments, [&](const Members& members) {
    recovery = recover_group(members, {arguments.excluded_addresses(), arguments.force});
    return recovery.map([](const Recovery& done) { return done.epoch; });
  });
  VARVE_TRY(group);
  RecoveryReport report{.group = *group, .discarded = recovery->discarded};
  std::string text;
  const auto add = [&text](const Round& round, std::string_view fate, std::vector<Epoch>& epochs,
                           std::vector<std::string>& commands) {
    if (round.makes_snapshot()) {
      epochs.push_back(round.epoch);
      text += fmt::format("The commit of epoch {} is {}.\n", raw(round.epoch), fate);
    } else {
      text += fmt::format("The {} is {}.\n", commands.emplace_back(name_for(round.action)), fate);
    }
  };
  for (const Round& round : recovery->resolution.finished) {
    add(round, "finished", report.finished, report.finished_commands);
  }
  for (const Round& round : recovery->resolution.cancelled) {
    add(round, "cancelled", report.cancelled, report.cancelled_commands);
  }
  for (const std::string& loss : report.discarded) text += fmt::format("Discarded {}.\n", loss);
  if (text.empty()) text = "There was nothing to recover.\n";
  return invocation.print(report, text + shared_epoch_line(group->epoch));
}

// clang-format off
std::vector<CommandSpec> commands_that_discard(const Binding<GroupArguments>& uris, const Binding<GroupArguments>& timeout) {
  constexpr std::string_view kUnfinished = "If it is interrupted, run it again, or run 'varve group recover'.";
  return {
    CommandOf<GroupArguments>{
      .name = "group abort",
      .need = Need::none,
      .summary = "Discard an uncommitted epoch and all later ones, on all members or on none",
      .parameters = {
        uris,
        {"--epoch N", &GroupArguments::epoch, "The first epoch to discard (default: each member's staging)"},
        {"--force", &GroupArguments::force, "Disconnect the clients that this affects"},
        timeout},
      .details = kUnfinished,
      .examples = {"nbd+unix:///db?socket=a.sock nbd+unix:///db?socket=b.sock --epoch 9"},
      .asks = true,
      .run = run_group_abort},
    CommandOf<GroupArguments>{
      .name = "group slip",
      .need = Need::none,
      .summary = "Drop the snapshots before an epoch, on all members or on none",
      .parameters = {
        uris,
        {"--epoch N", &GroupArguments::before, "Drop the snapshots before N, except protected ones and each member's newest"},
        timeout},
      .details = kUnfinished,
      .examples = {"nbd+unix:///db?socket=a.sock nbd+unix:///db?socket=b.sock --epoch 7"},
      .asks = true,
      .run = run_group_slip},
    CommandOf<GroupArguments>{
      .name = "group rollback",
      .need = Need::none,
      .summary = "Return to a snapshot, on all members or on none",
      .parameters = {
        uris,
        {"--to N", &GroupArguments::to, "The snapshot's epoch or label (default: the last one that the members share)"},
        {"--force", &GroupArguments::force,
         "Disconnect the members' clients, and allow a snapshot that they did not make together"},
        timeout},
      .details = kUnfinished,
      .examples = {"nbd+unix:///db?socket=a.sock nbd+unix:///db?socket=b.sock --to nightly"},
      .asks = true,
      .run = run_group_rollback},
  };
}

}  // namespace

std::vector<CommandSpec> group_commands() {
  const Binding<GroupArguments> uris("URI...", &GroupArguments::uris,
    "The members: each server's URI, with a volume or a shard as its export");
  const Binding<GroupArguments> timeout("--timeout TIME", &GroupArguments::time_limit,
    "How long to wait for a member that is silent or busy (default: 10s)");
  std::vector<CommandSpec> commands{
    CommandOf<GroupArguments>{
      .name = "group commit",
      .need = Need::none,
      .summary = "Give shards on several servers one snapshot, at one point in time",
      .parameters = {
        uris,
        {"--epoch N", &GroupArguments::epoch, "Close every epoch up to N (default: the first that is open on all members)"},
        {"--label LABEL", &GroupArguments::label, kLabelHelp},
        timeout},
      .details = "Writes wait while the members close their epochs, and never longer than 2 s.",
      .examples = {"nbd+unix:///db?socket=a.sock nbd+unix:///db?socket=b.sock --label nightly"},
      .run = run_group_commit},
    CommandOf<GroupArguments>{
      .name = "group flush",
      .need = Need::none,
      .summary = "Make writes durable on several servers, without closing an epoch",
      .parameters = {uris, {"--epoch N", &GroupArguments::epoch, "The last epoch whose writes must be durable"}, timeout},
      .examples = {"nbd+unix:///db?socket=a.sock nbd+unix:///db?socket=b.sock"},
      .run = run_group_flush},
    CommandOf<GroupArguments>{
      .name = "group status",
      .need = Need::none,
      .summary = "Show each member's epochs, and the last one committed everywhere",
      .parameters = {uris, timeout},
      .examples = {"nbd+unix:///db?socket=a.sock nbd+unix:///db?socket=b.sock"},
      .run = run_group_status},
    CommandOf<GroupArguments>{
      .name = "group recover",
      .need = Need::none,
      .summary = "Finish a partial group command, or go back to the last complete commit",
      .parameters = {
        uris,
        {"--exclude URI", &GroupArguments::excluded, "Continue without a member that is gone for good; may be repeated"},
        {"--force", &GroupArguments::force,
         "Discard ordinary writes since the last shared snapshot, and disconnect their clients"},
        timeout},
      .details = "Without --force it discards at most a caching client's unfinished batch, which that client\n"
                 "sends again.",
      .examples = {"nbd+unix:///db?socket=a.sock nbd+unix:///db?socket=b.sock"},
      .run = run_group_recover},
  };
  // The help has them after commit and flush.
  const std::vector<CommandSpec> discarding = commands_that_discard(uris, timeout);
  commands.insert(commands.begin() + 2, discarding.begin(), discarding.end());
  return commands;
}
// clang-format on

}  // namespace varve
