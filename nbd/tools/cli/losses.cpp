#include "nbd/tools/cli/losses.h"

#include <strings.h>
#include <unistd.h>

#include <cstdio>

#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/cli/views.h"

namespace varve {
namespace {

/// A job in the background would be stopped for reading its terminal.
bool has_terminal() {
  const pid_t foreground = ::tcgetpgrp(STDIN_FILENO);
  return ::isatty(STDIN_FILENO) == 1 && ::isatty(STDERR_FILENO) == 1 &&
         (foreground <= 0 || foreground == ::getpgrp());
}

/// Byte by byte, so that what was typed ahead for the shell stays there.
bool answers_yes() {
  std::string word;
  for (char letter = 0; ::read(STDIN_FILENO, &letter, 1) == 1 && letter != '\n';) {
    if (letter != ' ' && letter != '\r') word += letter;
  }
  return ::strcasecmp(word.c_str(), "y") == 0 || ::strcasecmp(word.c_str(), "yes") == 0;
}

/// Of the whole shard that `name` is or belongs to. It does not wait for exact figures.
Result<TimelineStat> timeline_at_once(Session& session, const std::string& name) {
  return session.read_timeline({ExportName{.name = name}, Epoch{}});
}

Result<std::vector<std::string>> volumes_in_shard(Session& session, const std::string& shard) {
  const Result<ListReply> list = session.call(ListRequest{});
  VARVE_TRY(list);
  std::vector<std::string> names;
  for (const ListedVolume& listed : list->volumes) {
    if (listed.volume.shard == shard) names.push_back(listed.volume.name);
  }
  return names;
}

/// What a clone shares with its origin does not count.
Result<> add_all_data(Session& session, const std::string& volume, Losses& losses) {
  const Result<TimelineStat> found = session.read_timeline({ExportName{.name = volume}});
  VARVE_TRY(found);
  const std::uint64_t bytes = found->staging_usage.logical_bytes;
  // While a server is busy, the figure can lack the latest writes.
  if (bytes == 0 && !found->summary.reclaiming) return {};
  losses.push_back(fmt::format("all that was written to {}, which was never committed ({})",
                               quote(volume), show_size(bytes)));
  return {};
}

Result<> add_uncommitted_data(Session& session, const TimelineStat& shard,
                              const std::string& volume, Losses& losses) {
  if (!shard.changed) return {};
  const Result<DiffReply> diff =
      session.call(DiffRequest{{{volume, ExportName::Kind::hce}}, {volume}});
  if (!diff && diff.error().code == Errc::not_found) return add_all_data(session, volume, losses);
  std::uint64_t bytes = 0;
  // Damage must not keep anyone from discarding what it has hurt.
  const bool is_exact = diff && !diff->next;
  for (const Run& run : diff.value_or(DiffReply{}).extents) bytes += run.range.length;
  if (bytes == 0 && is_exact) return {};
  losses.push_back(fmt::format("the uncommitted changes to {} since snapshot {} ({}{})",
                               quote(volume), raw(shard.summary.epochs.hce),
                               is_exact ? "" : "at least ", show_size(bytes)));
  return {};
}

void add_intent_logs(const TimelineStat& shard, Epoch first, Losses& losses) {
  std::vector<Epoch> epochs = shard.summary.epochs.intent_logs;
  std::erase_if(epochs, [first](Epoch epoch) { return epoch < first; });
  if (epochs.empty()) return;
  losses.push_back("the uncommitted writes to future epochs: " + epoch_list(epochs));
}

/// The snapshots that go, as far as they are labelled or held.
Losses special_snapshots(const TimelineStat& shard, const std::function<bool(Epoch)>& goes) {
  Losses losses;
  for (const EpochEntry& snapshot : shard.snapshots) {
    const std::string label = snapshot.label.value_or("");
    const bool is_held = snapshot.held.value_or(false);
    if (!goes(snapshot.epoch) || snapshot.is_protected == true || (label.empty() && !is_held))
      continue;
    losses.push_back(fmt::format(
        "snapshot {}{}, of {}{}", raw(snapshot.epoch),
        label.empty() ? "" : ", labelled " + quote(label), snapshot.time.value_or("-"),
        is_held ? ", which is held for the next send, a group or an unfinished import" : ""));
  }
  return losses;
}

}  // namespace

Result<Losses> losses_of(Session& session, const RemoveRequest& request) {
  const std::string& name = request.volume;
  const Result<TimelineStat> shard = timeline_at_once(session, name);
  VARVE_TRY(shard);
  const auto volumes = volumes_in_shard(session, shard->summary.epochs.shard);
  VARVE_TRY(volumes);
  const bool takes_snapshots = volumes->size() == 1 && shard->summary.epochs.hce != Epoch{};
  Losses losses;
  // The command refuses these by itself.
  if (std::ranges::count(*volumes, name) == 0 || (takes_snapshots && !request.force)) return losses;
  VARVE_TRY(add_uncommitted_data(session, *shard, name, losses));
  add_intent_logs(*shard, Epoch{}, losses);
  if (losses.empty() || !takes_snapshots) return losses;
  std::vector<Epoch> epochs;
  std::ranges::transform(shard->snapshots, std::back_inserter(epochs), &EpochEntry::epoch);
  losses.push_back(fmt::format("every snapshot of {}: {}", quote(name), epoch_list(epochs)));
  return losses;
}

Result<Losses> losses_of(Session& session, const AbortRequest& request) {
  const Result<TimelineStat> shard = timeline_at_once(session, request.name);
  VARVE_TRY(shard);
  const ShardEpochs& epochs = shard->summary.epochs;
  const Epoch first = request.epoch.value_or(epochs.staging);
  Losses losses;
  // The command refuses this by itself.
  if (first <= epochs.hce) return losses;
  if (first <= epochs.staging) {
    const auto volumes = volumes_in_shard(session, epochs.shard);
    VARVE_TRY(volumes);
    for (const std::string& volume : *volumes) {
      VARVE_TRY(add_uncommitted_data(session, *shard, volume, losses));
    }
    if (shard->receiving) losses.emplace_back("a snapshot that is half received");
  }
  add_intent_logs(*shard, first, losses);
  return losses;
}

Result<Losses> losses_of(Session& session, const RollbackRequest& request) {
  // Nobody is asked about a rollback to a snapshot that does not exist.
  if (!request.to.empty()) {
    const Result<ExportName> target = parse_export_name(request.name + '@' + request.to);
    VARVE_TRY(target);
    VARVE_TRY(session.call<StatRequest, ExportStat>({*target, Epoch{}}));
  }
  return losses_of(session, AbortRequest{request.name});
}

Result<Losses> losses_of(Session& session, const SlipRequest& request) {
  const Result<TimelineStat> shard = timeline_at_once(session, request.name);
  VARVE_TRY(shard);
  const Epoch end = std::min(request.epoch, shard->summary.epochs.hce);
  return special_snapshots(*shard, [end](Epoch epoch) { return epoch < end; });
}

Result<Losses> losses_of(Session& session, const DropRequest& request) {
  // Whoever names one snapshot knows which it is.
  if (request.through.empty()) return Losses();
  const Result<DropReply> range =
      session.call(DropRequest{request.snapshot, request.through, true});
  VARVE_TRY(range);
  const Result<TimelineStat> shard = timeline_at_once(session, request.snapshot.name);
  VARVE_TRY(shard);
  return special_snapshots(
      *shard, [&](Epoch epoch) { return std::ranges::binary_search(range->dropped, epoch); });
}

Result<Losses> losses_of(Session& session, const ResetRequest& request) {
  // The command refuses any loss by itself.
  if (!request.force) return Losses();
  VARVE_TRY(session.call<StatRequest, ExportStat>({request.from, Epoch{}}));
  return losses_of(session, RemoveRequest{request.volume, true});
}

bool would_ask(const Invocation& invocation) {
  return !invocation.is_confirmed && !invocation.as_json && has_terminal();
}

Result<> confirm_losses(const Invocation& invocation,
                        const std::function<Result<Losses>(Session&)>& find_losses) {
  if (!would_ask(invocation)) return {};
  const Result<Losses> losses =
      find_losses(*std::make_unique<Session>(invocation.store, Need::query));
  return losses ? confirm_losses(invocation, *losses) : failure_of(losses);
}

Result<> confirm_losses(const Invocation& invocation, const Losses& losses) {
  if (losses.empty() || !would_ask(invocation)) return {};
  std::string question = "This discards for good:\n";
  for (const std::string& loss : losses) question += fmt::format("  - {}\n", loss);
  question += "Go on? [y/N] ";
  std::ignore = std::fputs(question.c_str(), stderr);
  if (answers_yes()) return {};
  return fail(Errc::not_permitted, "nothing was changed; pass --yes to go on without being asked");
}

}  // namespace varve
