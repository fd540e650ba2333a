// `varve clone`, `reset` and `split`.

#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/views.h"

namespace varve {
namespace {

std::string cloned_line(const VolumeInfo& volume) {
  return fmt::format("Cloned {} as {}.\n", volume.origin, volume.name);
}

std::string reset_line(const VolumeInfo& volume) {
  return fmt::format("{} is a fresh clone of {}.\n", volume.name, volume.origin);
}

Result<> run_split(Invocation& invocation, const SplitRequest& request) {
  const Result<VolumeInfo> volume = call_with_progress(invocation.session(), request);
  VARVE_TRY(volume);
  const char* state =
      volume->split ? "is being split, while a server has the store" : "has no origin now";
  return invocation.print(*volume, fmt::format("{} {}.\n", volume->name, state));
}

}  // namespace

// clang-format off
std::vector<CommandSpec> clone_commands() {
  return {
    CommandOf<CloneRequest>{
      .summary = "Make a writable volume from a snapshot, without copying",
      .parameters = {
        {"VOLUME@EPOCH", &CloneRequest::snapshot, "The snapshot, by epoch or label"},
        {"NEW_VOLUME", &CloneRequest::volume, "The name of the clone"},
        {"--shard NAME", &CloneRequest::shard, kShardHelp},
        {&CloneRequest::settings, Setting::Scope::volume}},
      .details = "It starts with its origin's compression, but with no reservation, quota or limit.",
      .examples = {"store.varve disk@7 experiment"},
      .run = ask_store(cloned_line)},
    CommandOf<ResetRequest>{
      .need = Need::reclaim,
      .summary = "Make a volume a fresh clone of a snapshot, under the same name",
      .parameters = {
        {"VOLUME", &ResetRequest::volume, "The volume, which keeps its name and settings"},
        {"--from VOLUME@EPOCH", &ResetRequest::from, "The snapshot, by epoch or label"},
        {"--force", &ResetRequest::force, "Discard its own writes and snapshots, and disconnect its clients"}},
      .examples = {"store.varve experiment --from disk@nightly --force"},
      .losses = losses_of,
      .run = ask_store(reset_line)},
    CommandOf<SplitRequest>{
      .need = Need::reclaim,
      .summary = "Free a clone from its origin, by copying what they share",
      .parameters = {
        {"VOLUME", &SplitRequest::volume, "The clone, which keeps its contents and snapshots"},
        {"--no-wait", &SplitRequest::no_wait, "Return once the split has begun; 'varve list' shows its progress"}},
      .details = "Clients can go on using the volume. After Ctrl-C or a crash, the server carries the split on.",
      .examples = {"store.varve experiment"},
      .run = run_split},
  };
}
// clang-format on

}  // namespace varve
