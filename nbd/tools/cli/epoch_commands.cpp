// `varve commit`, `flush`, `abort` and `rollback`.

#include "nbd/protocol/wire/text.h"
#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/views.h"
#include "nbd/tools/mount/freezer.h"
#include "nbd/tools/mount/volume_mounts.h"

namespace varve {
namespace {

constexpr std::string_view kDisconnectHelp = "Disconnect the clients that this affects";

std::string committed_line(const CommitReply& reply, const CommitRequest& request) {
  const std::uint64_t epoch = raw(reply.epoch);
  if (!reply.snapshot && request.flush_only) {
    return fmt::format("Closed epoch {} of {}, with no snapshot.\n", epoch, reply.epochs.shard);
  }
  if (!reply.snapshot) {
    return fmt::format("Epoch {} of {} is committed, but no snapshot of it is kept.\n", epoch,
                       reply.epochs.shard);
  }
  const std::string& name = request.name;
  const std::string alias = reply.label.empty() ? "" : ", also " + name + '@' + reply.label;
  return fmt::format("Committed epoch {}: {}@{}{}\n", raw(reply.closed_epoch), name, epoch, alias);
}

struct CommitArguments : CommitRequest {
  bool freeze = false;
};

struct FrozenCommitReport {
  CommitReply commit;
  /// The mount points.
  std::vector<std::string> frozen;
  VARVE_FIELDS(commit, frozen)
};

Result<> commit_frozen(Invocation& invocation, CommitRequest request) {
  Session& session = invocation.session();
  const Result<std::vector<MountEntry>> mounts =
      mounts_of_shard(session, invocation.store, request.name);
  VARVE_TRY(mounts);
  request.sync = true;
  Result<CommitReply> reply;
  const auto commit = [&] { reply = session.call(request); };
  const Result<bool> has_held = while_frozen(*mounts, commit);
  VARVE_TRY(has_held);
  VARVE_TRY(reply);
  FrozenCommitReport report{*reply};
  std::string lines;
  for (const MountEntry& mount : *has_held ? *mounts : std::vector<MountEntry>()) {
    report.frozen.push_back(mount.folder);
    lines += fmt::format("Froze and thawed {}.\n", printable(mount.folder));
  }
  if (report.frozen.empty()) {
    say_event(
        Severity::warning,
        *has_held
            ? "nothing was frozen, because this machine has no writable file system on the shard"
            : "the commit took too long, so the file systems were thawed before it ended");
  }
  return invocation.print(report, lines + committed_line(*reply, request));
}

Result<> run_commit(Invocation& invocation, const CommitArguments& arguments) {
  const CommitRequest& request = arguments;
  return arguments.freeze ? commit_frozen(invocation, request)
                          : ask_store(committed_line)(invocation, request);
}

std::string epochs_line(std::string_view action, const ShardEpochs& epochs) {
  return fmt::format("{}: shard {} has HCE {}, and staging is {}.\n", action, epochs.shard,
                     raw(epochs.hce), raw(epochs.staging));
}

std::string rolled_back_line(const RollbackReply& reply) {
  return epochs_line(fmt::format("Rolled back to {}", raw(reply.to)), reply.epochs);
}

/// The snapshot may follow the name, as it does for `drop`.
struct RollbackArguments : RollbackRequest {
  ExportName subject;
};

Result<RollbackRequest> request_for(const RollbackArguments& arguments) {
  const ExportName& subject = arguments.subject;
  RollbackRequest request{subject.name, arguments.to, arguments.force};
  if (subject.kind == ExportName::Kind::staging) return request;
  if (subject.kind == ExportName::Kind::future || !request.to.empty()) {
    return fail(Errc::invalid, "name the snapshot once, as in {} or with --to",
                quote(subject.name + "@7"));
  }
  request.to = to_string(subject).substr(subject.name.size() + 1);
  return request;
}

Result<> run_rollback(Invocation& invocation, const RollbackArguments& arguments) {
  const Result<RollbackRequest> request = request_for(arguments);
  if (!request) return invocation.fail_with(ExitStatus::wrong_usage, request.error());
  VARVE_TRY(
      confirm_losses(invocation, [&](Session& session) { return losses_of(session, *request); }));
  return ask_store(rolled_back_line)(invocation, *request);
}

}  // namespace

// clang-format off
std::vector<CommandSpec> epoch_commands() {
  return {
    CommandOf<CommitArguments>{
      .summary = "Close the staging epoch and make it a snapshot",
      .parameters = {
        {"NAME", &CommitRequest::name, kNameHelp},
        {"--epoch N", &CommitRequest::epoch, "Close every epoch up to N, and make one snapshot, N"},
        {"--label LABEL", &CommitRequest::label, kLabelHelp, "--flush-only"},
        {"--move", &CommitRequest::move, kMoveHelp, "--flush-only"},
        {"--flush-only", &CommitRequest::flush_only, "Close the epoch durably, but make no snapshot"},
        {"--sync", &CommitRequest::sync, "Make the snapshot at once, despite --min-snapshot-interval", "--flush-only"},
        {"--freeze", &CommitArguments::freeze,
         "Write out and freeze this machine's file systems on the shard meanwhile; needs root", "--flush-only"}},
      .details = "The snapshot holds every write that was acknowledged before, and is durable on return.",
      .examples = {"store.varve disk --label before-upgrade", "store.varve disk --epoch 9"},
      .run = run_commit},
    CommandOf<FlushRequest>{
      .summary = "Make writes durable, without closing an epoch",
      .parameters = {
        {"NAME", &FlushRequest::name, kNameHelp},
        {"--epoch N", &FlushRequest::epoch, "The last epoch whose writes must be durable"}},
      .examples = {"store.varve disk"},
      .run = ask_store([](const ShardEpochs& epochs) { return epochs_line("Flushed", epochs); })},
    CommandOf<AbortRequest>{
      .need = Need::reclaim,
      .summary = "Discard an uncommitted epoch and all later ones",
      .parameters = {
        {"NAME", &AbortRequest::name, kNameHelp},
        {"--epoch N", &AbortRequest::epoch, "The first epoch to discard (default: staging)"},
        {"--force", &AbortRequest::force, kDisconnectHelp}},
      .details = "If N is later than the staging epoch, this only deletes intent logs. Otherwise the shard\n"
                 "returns to its newest snapshot.",
      .examples = {"store.varve disk", "store.varve disk --epoch 9"},
      .losses = losses_of,
      .run = ask_store([](const ShardEpochs& epochs) { return epochs_line("Aborted", epochs); })},
    CommandOf<RollbackArguments>{
      .need = Need::reclaim,
      .summary = "Discard everything uncommitted, and return to a snapshot",
      .parameters = {
        {"NAME[@EPOCH]", &RollbackArguments::subject, "A volume or a shard, and the snapshot; the whole shard is affected"},
        {"--to N", &RollbackRequest::to, "The snapshot's epoch or label (default: the newest)"},
        {"--force", &RollbackRequest::force, kDisconnectHelp}},
      .details = "Later snapshots are kept. Each volume returns to the size that it had, and a volume that was\n"
                 "created after the snapshot becomes empty.",
      .examples = {"store.varve disk", "store.varve disk@before-upgrade", "store.varve disk --to 7"},
      .asks = true,
      .run = run_rollback},
  };
}
// clang-format on

}  // namespace varve
