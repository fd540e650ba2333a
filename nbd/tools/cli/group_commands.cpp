// `varve group commit`, `status` and `recover`.

#include "nbd/client/group/commit.h"
#include "nbd/client/group/members.h"
#include "nbd/client/group/recover.h"
#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/text_table.h"
#include "nbd/tools/cli/views.h"

namespace varve {
namespace {

/// For all three commands. Each binds only those that it takes.
struct GroupArguments {
  std::vector<std::string> uris;
  std::vector<std::string> excluded;
  std::optional<TimeLimit> time_limit;
  std::optional<Epoch> epoch;
  OptionalLabel label;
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
  VARVE_FIELDS(uri, epochs, changed, unfinished_epoch)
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
  VARVE_FIELDS(group, finished, cancelled, discarded)
};

/// Reaches the members, lets `act` work on them and give an epoch, and reports their state then.
Result<GroupReport> with_members(const GroupArguments& arguments,
                                 const std::function<Result<Epoch>(const Members&)>& act) {
  const std::vector<std::string> excluded = arguments.excluded_addresses();
  std::vector<std::unique_ptr<Member>> named;
  for (const std::string& uri : arguments.uris) {
    if (std::ranges::count(excluded, address_of(uri)) > 0) continue;
    named.push_back(std::make_unique<Member>(uri, arguments.timeout()));
  }
  const Result<Members> members = gather(named);
  const Result<Epoch> epoch = members.and_then(act);
  VARVE_TRY(epoch);
  GroupReport report{.epoch = *epoch, .distinct_count = members->size()};
  for (const std::unique_ptr<Member>& one : named) {
    const MemberState& state = find_member(*members, one->state().id)->state();
    report.members.push_back({one->uri(),
                              {state.shard, state.hce, state.staging, state.intent_logs},
                              state.changed,
                              state.group.round.value_or(Round{}).epoch});
  }
  return report;
}

std::string shared_epoch_line(Epoch epoch) {
  if (epoch == Epoch{}) return "The members share no snapshot.\n";
  return fmt::format("The last epoch committed everywhere is {}.\n", raw(epoch));
}

Result<> run_group_commit(Invocation& invocation, const GroupArguments& arguments) {
  const Result<GroupReport> report = with_members(arguments, [&](const Members& members) {
    return commit_group(members, {arguments.epoch, arguments.label, arguments.timeout()});
  });
  VARVE_TRY(report);
  const std::size_t count = report->distinct_count;
  return invocation.print(*report, fmt::format("Committed epoch {} on {} member{}.\n",
                                               raw(report->epoch), count, count == 1 ? "" : "s"));
}

Result<> run_group_status(Invocation& invocation, const GroupArguments& arguments) {
  const Result<GroupReport> report = with_members(arguments, last_shared_snapshot);
  VARVE_TRY(report);
  TextTable table("<<>><");
  table.add({"MEMBER", "SHARD", "HCE", "STAGING", "STATE"});
  for (const auto& [uri, epochs, changed, unfinished] : report->members) {
    std::string state = changed ? "changed" : "unchanged";
    if (!epochs.intent_logs.empty()) state += ", intent logs " + epoch_list(epochs.intent_logs);
    if (unfinished != Epoch{}) state += fmt::format(", epoch {} unfinished", raw(unfinished));
    table.add(
        {address_of(uri), epochs.shard, show_epoch(epochs.hce), show_epoch(epochs.staging), state});
  }
  return invocation.print(*report, table.text() + '\n' + shared_epoch_line(report->epoch));
}

Result<> run_group_recover(Invocation& invocation, const GroupArguments& arguments) {
  Result<Recovery> recovery;
  const Result<GroupReport> group = with_members(arguments, [&](const Members& members) {
    recovery = recover_group(
        members, {arguments.excluded_addresses(), arguments.force, arguments.timeout()});
    return recovery.map([](const Recovery& done) { return done.epoch; });
  });
  VARVE_TRY(group);
  RecoveryReport report{.group = *group, .discarded = recovery->discarded};
  std::string text;
  for (const Round& round : recovery->resolution.finished) {
    report.finished.push_back(round.epoch);
    text += fmt::format("The commit of epoch {} is finished.\n", raw(round.epoch));
  }
  for (const Round& round : recovery->resolution.cancelled) {
    report.cancelled.push_back(round.epoch);
    text += fmt::format("The commit of epoch {} is cancelled.\n", raw(round.epoch));
  }
  for (const std::string& loss : report.discarded) text += fmt::format("Discarded {}.\n", loss);
  if (text.empty()) text = "There was nothing to recover.\n";
  return invocation.print(report, text + shared_epoch_line(group->epoch));
}

}  // namespace

// clang-format off
std::vector<CommandSpec> group_commands() {
  const Binding<GroupArguments> uris("URI...", &GroupArguments::uris,
    "The members: each server's URI, with a volume or a shard as its export");
  const Binding<GroupArguments> timeout("--timeout TIME", &GroupArguments::time_limit,
    "How long to wait for a member that is silent or busy (default: 10s)");
  return {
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
      .name = "group status",
      .need = Need::none,
      .summary = "Show each member's epochs, and the last one committed everywhere",
      .parameters = {uris, timeout},
      .examples = {"nbd+unix:///db?socket=a.sock nbd+unix:///db?socket=b.sock"},
      .run = run_group_status},
    CommandOf<GroupArguments>{
      .name = "group recover",
      .need = Need::none,
      .summary = "Finish a partial group commit, or go back to the last complete one",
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
}
// clang-format on

}  // namespace varve
