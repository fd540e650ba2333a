// `varve create`, `clone`, `resize`, `remove` and `set`.

#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/cli/views.h"

namespace varve {
namespace {

std::string created_line(const VolumeInfo& volume) {
  return fmt::format("Created {}: {}, in shard {}.\n", volume.name, show_size(volume.size_bytes),
                     volume.shard);
}

std::string cloned_line(const VolumeInfo& volume) {
  return fmt::format("Cloned {} as {}.\n", volume.origin, volume.name);
}

template <typename Reply>
Result<> resize_one(Invocation& invocation, const ResizeRequest& request, std::string_view what) {
  const Result<Reply> reply = invocation.session().call<ResizeRequest, Reply>(request);
  VARVE_TRY(reply);
  const std::string size = show_size(reply->size_bytes);
  return invocation.print(*reply, fmt::format("Resized {} to {}.\n", what, size));
}

Result<> run_resize(Invocation& invocation, const ResizeRequest& request) {
  return request.volume.empty() ? resize_one<StoreInfo>(invocation, request, "the store")
                                : resize_one<VolumeInfo>(invocation, request, request.volume);
}

std::string settings_lines(const SetReply& reply, const SetRequest& request) {
  std::string text = request.mark_complete ? reply.name + ": complete.\n" : "";
  for (const Setting* setting : kSettings) {
    if (setting->scope != Setting::Scope::volume || !reply.settings.has(*setting)) continue;
    text += fmt::format("{}: {}.\n", reply.name, phrase_of(*setting, reply.settings));
  }
  text += fmt::format("Shard {}: {}.\n", reply.shard, schedule_phrase(reply.settings));
  return reply.dropped.empty() ? text : text + dropped_line(reply.shard, reply.dropped);
}

Result<> run_set(Invocation& invocation, const SetRequest& request) {
  if (request.mark_complete || request.settings != Settings()) {
    return ask_store(settings_lines)(invocation, request);
  }
  return invocation.fail_with(ExitStatus::wrong_usage,
                              {Errc::invalid, "there is nothing to set; see 'varve set --help'"});
}

}  // namespace

// clang-format off
std::vector<CommandSpec> volume_commands() {
  return {
    CommandOf<CreateRequest>{
      .summary = "Make a thin volume",
      .parameters = {
        {"VOLUME", &CreateRequest::volume, "The new volume's name, which must not contain '@' or '+'"},
        {"--size SIZE", &CreateRequest::size_bytes, "The volume's size, which may be larger than the store"},
        {"--shard NAME", &CreateRequest::shard, kShardHelp},
        {&CreateRequest::settings, Setting::Scope::volume}},
      .examples = {"store.varve disk --size 10G", "store.varve db-log --size 1G --shard db"},
      .run = ask_store(created_line)},
    CommandOf<CloneRequest>{
      .summary = "Make a writable volume from a snapshot, without copying",
      .parameters = {
        {"VOLUME@EPOCH", &CloneRequest::snapshot, "The snapshot, by epoch or label"},
        {"NEW_VOLUME", &CloneRequest::volume, "The name of the clone"},
        {"--shard NAME", &CloneRequest::shard, kShardHelp}},
      .examples = {"store.varve disk@7 experiment"},
      .run = ask_store(cloned_line)},
    CommandOf<ResizeRequest>{
      .need = Need::reclaim,
      .summary = "Change the size of a volume, or grow the store",
      .parameters = {
        {"VOLUME", &ResizeRequest::volume, "The volume; leave it out to grow the store"},
        {"--size SIZE", &ResizeRequest::size_bytes, "The new size"},
        {"--force", &ResizeRequest::force, "Shrink a volume: discard its tail and disconnect its writers"}},
      .details = "Snapshots keep their size. An attached device grows at once, and other clients see the new\n"
                 "size when they next connect.",
      .examples = {"store.varve disk --size 20G", "store.varve --size 200G"},
      .run = run_resize},
    CommandOf<RemoveRequest>{
      .need = Need::reclaim,
      .summary = "Remove a volume",
      .parameters = {
        {"VOLUME", &RemoveRequest::volume, "The volume"},
        {"--force", &RemoveRequest::force,
         "Disconnect its clients; if it is the shard's last volume, delete the snapshots too"}},
      .examples = {"store.varve disk"},
      .losses = losses_of,
      .run = ask_store([](const RemoveReply& reply) { return "Removed " + reply.name + ".\n"; })},
    CommandOf<SetRequest>{
      .need = Need::reclaim,
      .summary = "Change compression, timed commits or thinning",
      .parameters = {
        {"NAME", &SetRequest::name, "A volume or a shard"},
        {&SetRequest::settings, Setting::Scope::volume},
        {&SetRequest::settings, Setting::Scope::shard},
        {"--mark-complete", &SetRequest::mark_complete,
         "Accept a volume as it is, although an import into it did not finish"}},
      .details = "A keep rule takes effect at once, and again at each commit. Labelled snapshots are never thinned.",
      .examples = {"store.varve disk --commit-every 5m --keep last=10,hourly=24,daily=30"},
      .run = run_set},
  };
}
// clang-format on

}  // namespace varve
