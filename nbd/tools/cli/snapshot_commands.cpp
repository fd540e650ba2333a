// `varve slip`, `drop`, `label` and `protect`.

#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/views.h"

namespace varve {
namespace {

constexpr auto kDroppedLines = [](const DropReply& reply, const auto& request) {
  return dropped_line(reply.epochs.shard, reply.dropped, request.dry_run) +
         freed_lines(reply.freed, !reply.dropped.empty(), request.dry_run);
};

std::string labelled_line(const LabelReply& reply) {
  const std::string snapshot = fmt::format("Snapshot {} of {}", raw(reply.epoch), reply.shard);
  if (reply.label.empty()) return snapshot + " has no label now.\n";
  return fmt::format(
      "{} is labelled {}{}.\n", snapshot, reply.label,
      reply.moved_from ? fmt::format(", and {} no longer is", raw(*reply.moved_from)) : "");
}

Result<> run_label(Invocation& invocation, const LabelRequest& request) {
  if (!request.move || !request.label.empty()) return ask_store(labelled_line)(invocation, request);
  return invocation.fail_with(ExitStatus::wrong_usage, {Errc::invalid, "--move needs a LABEL"});
}

std::string protected_line(const ProtectReply& reply) {
  return fmt::format("Snapshot {} of {} is {}protected.\n", raw(reply.epoch), reply.shard,
                     reply.is_protected ? "" : "not ");
}

}  // namespace

// clang-format off
std::vector<CommandSpec> snapshot_commands() {
  return {
    CommandOf<SlipRequest>{
      .need = Need::reclaim,
      .summary = "Drop every snapshot before an epoch",
      .parameters = {
        {"NAME", &SlipRequest::name, kNameHelp},
        {"--epoch N", &SlipRequest::epoch, "The oldest epoch to keep"},
        {"--dry-run", &SlipRequest::dry_run, kDryRunHelp}},
      .details = "Labelled snapshots are dropped too. Protected ones and the newest are always kept.",
      .examples = {"store.varve disk --epoch 7"},
      .losses = losses_of,
      .run = ask_store(kDroppedLines)},
    CommandOf<DropRequest>{
      .need = Need::reclaim,
      .summary = "Drop one snapshot, or a range of them",
      .parameters = {
        {"NAME@EPOCH", &DropRequest::snapshot, "The snapshot, by epoch or label"},
        {"--through EPOCH", &DropRequest::through, "Also drop the later ones, up to and including this"},
        {"--dry-run", &DropRequest::dry_run, kDryRunHelp}},
      .details = "A range keeps its protected snapshots. What a client or a clone can still read is freed later.",
      .examples = {"store.varve disk@7", "store.varve disk@3 --through 6 --dry-run"},
      .losses = losses_of,
      .run = ask_store(kDroppedLines)},
    CommandOf<LabelRequest>{
      .summary = "Give a snapshot a label, or change or remove its label",
      .parameters = {
        {"NAME@EPOCH", &LabelRequest::snapshot, "The snapshot, by epoch or label"},
        {"LABEL", &LabelRequest::label, "The new label; leave it out to remove the label"},
        {"--move", &LabelRequest::move, kMoveHelp}},
      .details = "Thinning may drop a snapshot that has lost its label, at the next commit.",
      .examples = {"store.varve disk@7 tested", "store.varve disk@9 stable --move", "store.varve disk@tested"},
      .run = run_label},
    CommandOf<ProtectRequest>{
      .summary = "Keep a snapshot from being dropped by any command or rule",
      .parameters = {
        {"NAME@EPOCH", &ProtectRequest::snapshot, "The snapshot, by epoch or label"},
        {"--off", &ProtectRequest::off, "Lift the protection"}},
      .examples = {"store.varve disk@7", "store.varve disk@7 --off"},
      .run = ask_store(protected_line)},
  };
}
// clang-format on

}  // namespace varve
