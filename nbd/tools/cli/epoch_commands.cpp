// `varve commit`, `flush`, `abort`, `rollback`, `slip` and `drop`.

#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/views.h"

namespace varve {
namespace {

constexpr std::string_view kNameHelp = "A volume or a shard; the whole shard is affected";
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

std::string epochs_line(std::string_view action, const ShardEpochs& epochs) {
  return fmt::format("{}: shard {} has HCE {}, and staging is {}.\n", action, epochs.shard,
                     raw(epochs.hce), raw(epochs.staging));
}

std::string rolled_back_line(const RollbackReply& reply) {
  return epochs_line(fmt::format("Rolled back to {}", raw(reply.to)), reply.epochs);
}

std::string dropped_snapshots_line(const DropReply& reply) {
  return dropped_line(reply.epochs.shard, reply.dropped);
}

}  // namespace

// clang-format off
std::vector<CommandSpec> epoch_commands() {
  return {
    CommandOf<CommitRequest>{
      .summary = "Close the staging epoch and make it a snapshot",
      .parameters = {
        {"NAME", &CommitRequest::name, kNameHelp},
        {"--epoch N", &CommitRequest::epoch, "Close every epoch up to N, and make one snapshot, N"},
        {"--label LABEL", &CommitRequest::label, kLabelHelp, "--flush-only"},
        {"--flush-only", &CommitRequest::flush_only, "Close the epoch durably, but make no snapshot"},
        {"--sync", &CommitRequest::sync, "Make the snapshot at once, despite --min-snapshot-interval", "--flush-only"}},
      .details = "The snapshot holds every write that was acknowledged before, and is durable on return.",
      .examples = {"store.varve disk --label before-upgrade", "store.varve disk --epoch 9"},
      .run = ask_store(committed_line)},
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
    CommandOf<RollbackRequest>{
      .need = Need::reclaim,
      .summary = "Discard everything uncommitted, and return to a snapshot",
      .parameters = {
        {"NAME", &RollbackRequest::name, kNameHelp},
        {"--to N", &RollbackRequest::to, "The snapshot's epoch or label (default: the newest)"},
        {"--force", &RollbackRequest::force, kDisconnectHelp}},
      .details = "Later snapshots are kept. Each volume returns to the size that it had, and a volume that was\n"
                 "created after the snapshot becomes empty.",
      .examples = {"store.varve disk", "store.varve disk --to before-upgrade"},
      .losses = losses_of,
      .run = ask_store(rolled_back_line)},
    CommandOf<SlipRequest>{
      .need = Need::reclaim,
      .summary = "Drop every snapshot before an epoch",
      .parameters = {
        {"NAME", &SlipRequest::name, kNameHelp},
        {"--epoch N", &SlipRequest::epoch, "The oldest epoch to keep"}},
      .details = "Labelled snapshots are dropped too. The newest snapshot is always kept.",
      .examples = {"store.varve disk --epoch 7"},
      .losses = losses_of,
      .run = ask_store(dropped_snapshots_line)},
    CommandOf<DropRequest>{
      .need = Need::reclaim,
      .summary = "Drop one snapshot",
      .parameters = {{"NAME@EPOCH", &DropRequest::snapshot, "The snapshot, by epoch or label"}},
      .details = "Its space is freed once no client reads it and no clone depends on it.",
      .examples = {"store.varve disk@7"},
      .run = ask_store(dropped_snapshots_line)},
  };
}
// clang-format on

}  // namespace varve
