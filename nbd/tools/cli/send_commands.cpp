// `varve send`, as the terminal sees it.

#include <mutex>

#include "nbd/server/host/unit_settings.h"
#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/cli/views.h"
#include "nbd/tools/process/termination.h"
#include "nbd/tools/send/send.h"

namespace varve {
namespace {

struct SendArguments {
  static constexpr std::string_view kCommand = "send";
  /// With --all, the first is the destination.
  std::optional<std::string> name;
  std::optional<std::string> destination;
  bool all = false;
  bool follow = false;
  bool force = false;
};

struct DiscardReport {
  std::string shard;
  std::vector<Epoch> snapshots;
  bool uncommitted = false;
  VARVE_FIELDS(shard, snapshots, uncommitted)
};

struct SendReport {
  std::uint64_t snapshots = 0;
  Epoch hce{};
  std::uint64_t logical_bytes = 0;
  std::uint64_t wire_bytes = 0;
  std::vector<DiscardReport> discarded;
  VARVE_FIELDS(snapshots, hce, logical_bytes, wire_bytes, discarded)
};

Result<SendPlan> plan_send(const Invocation& invocation, const SendArguments& arguments) {
  if (!arguments.name || arguments.all == arguments.destination.has_value()) {
    return fail(Errc::invalid,
                "give either NAME or --all, and DESTINATION_STORE; for example: varve send "
                "store.varve disk copy.varve");
  }
  SendPlan plan{invocation.store, std::nullopt, arguments.destination.value_or(*arguments.name),
                arguments.force};
  if (arguments.all) return plan;
  const Result<ExportName> name = parse_named_export(*arguments.name);
  VARVE_TRY(name);
  if (name->kind == ExportName::Kind::future)
    return failure_of(parse_snapshot_name(*arguments.name));
  if (name->kind != ExportName::Kind::staging && arguments.follow) {
    return fail(Errc::invalid, "--follow sends every new snapshot, so give {} alone",
                quote(name->name));
  }
  plan.name = *name;
  return plan;
}

DiscardReport report_of(const Discard& discard) {
  DiscardReport report{discard.shard, {}, discard.has_uncommitted};
  std::ranges::transform(discard.snapshots, std::back_inserter(report.snapshots),
                         &SnapshotInfo::epoch);
  return report;
}

std::string phrase_for(const Discard& discard) {
  const std::vector<Epoch> epochs = report_of(discard).snapshots;
  std::string text;
  if (!epochs.empty())
    text = fmt::format("snapshot{} {}", epochs.size() > 1 ? "s" : "", epoch_list(epochs));
  for (const SnapshotInfo& snapshot : discard.snapshots) {
    if (snapshot.label.empty()) continue;
    text += fmt::format(" ({} is labelled {})", raw(snapshot.epoch), quote(snapshot.label));
  }
  if (discard.has_uncommitted)
    text += text.empty() ? "the uncommitted changes" : " and the uncommitted changes";
  return fmt::format("{} of {} at the destination", text, quote(discard.shard));
}

std::string sent_line(const SendReport& sent, bool is_one_shard) {
  const bool has_state = is_one_shard && sent.hce != Epoch{};
  const std::string state =
      has_state ? fmt::format(" The destination has HCE {}.", raw(sent.hce)) : "";
  if (sent.snapshots == 0 && sent.logical_bytes == 0) {
    return sent.hce == Epoch{} ? "Nothing was sent.\n" : "Nothing to send." + state + '\n';
  }
  return fmt::format("Sent {} snapshot{}: {} of data, as {} on the wire.{}\n", sent.snapshots,
                     sent.snapshots == 1 ? "" : "s", show_size(sent.logical_bytes),
                     show_size(sent.wire_bytes), state);
}

Result<> run_send(Invocation& invocation, const SendArguments& arguments) {
  Result<SendPlan> plan = plan_send(invocation, arguments);
  if (!plan) return invocation.fail_with(ExitStatus::wrong_usage, plan.error());
  VARVE_TRY(resolve_instance(plan->destination));
  SendTotals totals;
  std::mutex discards_lock;
  std::vector<DiscardReport> discards;
  const auto report = [&] {
    const std::scoped_lock lock(discards_lock);
    const SendReport sent{totals.snapshots, totals.hce, totals.logical_bytes, totals.wire_bytes,
                          discards};
    return invocation.print(sent, sent_line(sent, !arguments.all));
  };
  SendObserver observer{.report = say_event, .progress = [](std::uint64_t, std::uint64_t) {}};
  observer.confirm = [&](const Discard& discard) {
    return confirm_losses(invocation, Losses{phrase_for(discard)});
  };
  observer.discarded = [&](const Discard& discard) {
    say_event(Severity::warning, fmt::format("discarded {}, which is back at snapshot {}",
                                             phrase_for(discard), raw(discard.to)));
    const std::scoped_lock lock(discards_lock);
    discards.push_back(report_of(discard));
  };
  if (arguments.follow) {
    // If the follower hangs after a signal, another thread reports and ends the process.
    Termination termination([&] { std::ignore = report(); });
    VARVE_TRY(send_and_follow(*plan, observer, totals, termination));
  } else {
    ProgressBar bar;
    observer.progress = std::bind_front(&ProgressBar::show, &bar);
    VARVE_TRY(send_once(*plan, observer, totals));
  }
  return report();
}

}  // namespace

// clang-format off
std::vector<CommandSpec> send_commands() {
  return {
    CommandOf<SendArguments>{
      .need = Need::write_chunks,
      .summary = "Copy snapshots to another store: first in full, then only the changes",
      .parameters = {
        {"NAME[@EPOCH]", &SendArguments::name, "A volume or a shard, or one snapshot; the whole shard is sent"},
        {"DESTINATION_STORE", &SendArguments::destination, "A store's path, or its server's URI"},
        {"--all", &SendArguments::all, "Send every shard; give no NAME"},
        {"--follow", &SendArguments::follow, "Keep sending new commits, until SIGTERM or Ctrl-C"},
        {"--force", &SendArguments::force, "First take a diverged destination back to the newest snapshot that both have"}},
      .details = "Each snapshot arrives whole or not at all, with its epoch, label and time. An interrupted send\n"
                 "resumes. A destination with commits or writes of its own is refused, unless --force discards them.",
      .examples = {"store.varve disk /mnt/backup/copy.varve", "store.varve disk@nightly copy.varve",
                   "store.varve --all 'nbds://backup?tls-psk-file=keys.psk' --follow"},
      .asks = true,
      .run = run_send},
  };
}
// clang-format on

}  // namespace varve
