// `varve create`, `rename`, `evict`, `resize`, `remove` and `set`.

#include "nbd/protocol/wire/text.h"
#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/cli/views.h"
#include "nbd/tools/mount/volume_mounts.h"

namespace varve {
namespace {

std::string created_line(const VolumeInfo& volume) {
  return fmt::format("Created {}: {}, in shard {}.\n", volume.name, show_size(volume.size_bytes),
                     volume.shard);
}

std::string renamed_line(const VolumeInfo& volume, const RenameRequest& request) {
  return fmt::format("Renamed {} to {}, in shard {}.\n", request.volume, volume.name, volume.shard);
}

std::string evicted_line(const EvictReply& reply, const EvictRequest& request) {
  if (request.readmit) return fmt::format("Every client may write {} again.\n", reply.name);
  if (reply.evicted.empty()) return fmt::format("No client is known to have had {}.\n", reply.name);
  return fmt::format("Evicted {} from {}.\n", reply.evicted, reply.name);
}

std::string removed_lines(const RemoveReply& reply, const RemoveRequest& request) {
  const std::vector<Epoch> dropped = reply.dropped.value_or(std::vector<Epoch>());
  return fmt::format("{} {}{}.\n{}", request.dry_run ? "Would remove" : "Removed", reply.name,
                     dropped.empty() ? "" : ", with its snapshots: " + epoch_list(dropped),
                     freed_lines(reply.freed, true, request.dry_run));
}

Result<> resize_store(Invocation& invocation, const ResizeRequest& request) {
  const Result<StoreInfo> store = invocation.session().call<ResizeRequest, StoreInfo>(request);
  VARVE_TRY(store);
  return invocation.print(*store,
                          fmt::format("Resized the store to {}.\n", show_size(store->size_bytes)));
}

Result<> run_resize(Invocation& invocation, const ResizeRequest& request) {
  if (request.volume.empty()) return resize_store(invocation, request);
  const Result<VolumeInfo> volume = invocation.session().call<ResizeRequest, VolumeInfo>(request);
  VARVE_TRY(volume);
  const std::string size = show_size(volume->size_bytes);
  const Result<std::string> folder = grow_mount_of(invocation.store, *volume);
  if (!folder) {
    return fail(folder.error().code,
                "{} has {} now, but its file system has not grown; repeat the command once this is "
                "put right: {}",
                quote(volume->name), size, folder.error().message);
  }
  const std::string grown = folder->empty() ? "" : ", and its file system on " + printable(*folder);
  return invocation.print(*volume,
                          fmt::format("Resized {} to {}{}.\n", request.volume, size, grown));
}

std::string settings_lines(const SetReply& reply, const SetRequest& request) {
  std::string text = request.dry_run ? "Nothing is changed. The settings would be these:\n" : "";
  if (reply.name.empty())
    return text + fmt::format("Store: {}.\n", phrase_of(kScrubEvery, reply.settings));
  if (request.mark_complete) text += reply.name + ": complete.\n";
  for (const Setting* setting : kSettings) {
    if (setting->scope != Setting::Scope::volume || !reply.settings.has(*setting)) continue;
    text += fmt::format("{}: {}.\n", reply.name, phrase_of(*setting, reply.settings));
  }
  text += fmt::format("Shard {}: {}.\n", reply.shard, schedule_phrase(reply.settings));
  if (reply.dropped.empty()) return text;
  return text + dropped_line(reply.shard, reply.dropped, request.dry_run) +
         freed_lines(reply.freed, true, request.dry_run);
}

Result<> run_set(Invocation& invocation, const SetRequest& request) {
  const bool is_for_store = request.settings.only(Setting::Scope::store) == request.settings;
  if (request.name.empty() && (request.mark_complete || !is_for_store)) {
    return invocation.fail_with(
        ExitStatus::wrong_usage,
        {Errc::invalid, "NAME is required, because this is no setting of the whole store"});
  }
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
    CommandOf<RenameRequest>{
      .summary = "Give a volume another name",
      .parameters = {
        {"VOLUME", &RenameRequest::volume, "The volume"},
        {"NEW_NAME", &RenameRequest::new_name, "Its new name, which a shard with the old name gets too"}},
      .details = "Clients stay connected, and the next send renames the copy at its destination.",
      .examples = {"store.varve experiment production"},
      .run = ask_store(renamed_line)},
    CommandOf<EvictRequest>{
      .summary = "Take an exclusive volume from its writer, so that another can have it",
      .parameters = {
        {"VOLUME", &EvictRequest::volume, "The volume"},
        {"--readmit", &EvictRequest::readmit, "Let the clients that were evicted come back, and evict nobody"}},
      .details = "The writer is disconnected and cannot come back, even after a restart of the server.",
      .examples = {"store.varve disk", "store.varve disk --readmit"},
      .run = ask_store(evicted_line)},
    CommandOf<ResizeRequest>{
      .need = Need::reclaim,
      .summary = "Change the size of a volume, or grow the store",
      .parameters = {
        {"VOLUME", &ResizeRequest::volume, "The volume; leave it out to grow the store"},
        {"--size SIZE", &ResizeRequest::size_bytes, "The new size"},
        {"--force", &ResizeRequest::force, "Shrink a volume: discard its tail and disconnect its writers"}},
      .details = "Snapshots keep their size. An attached device grows at once, and so does a file system that\n"
                 "'varve mount' has mounted on this machine. Other clients see the new size when they next connect.",
      .examples = {"store.varve disk --size 20G", "store.varve --size 200G"},
      .run = run_resize},
    CommandOf<RemoveRequest>{
      .need = Need::reclaim,
      .summary = "Remove a volume",
      .parameters = {
        {"VOLUME", &RemoveRequest::volume, "The volume"},
        {"--force", &RemoveRequest::force,
         "Disconnect its clients; if it is the shard's last volume, delete the snapshots too"},
        {"--dry-run", &RemoveRequest::dry_run, kDryRunHelp}},
      .examples = {"store.varve disk"},
      .losses = losses_of,
      .run = ask_store(removed_lines)},
    CommandOf<SetRequest>{
      .need = Need::reclaim,
      .summary = "Change the settings of a volume, a shard or the store",
      .parameters = {
        {"NAME", &SetRequest::name, "A volume or a shard; leave it out for a setting of the store"},
        {&SetRequest::settings, Setting::Scope::volume},
        {&SetRequest::settings, Setting::Scope::shard},
        {&SetRequest::settings, Setting::Scope::store},
        {"--dry-run", &SetRequest::dry_run, kDryRunHelp},
        {"--mark-complete", &SetRequest::mark_complete,
         "Accept a volume as it is, although an import into it did not finish"}},
      .details = "A keep rule takes effect at once, and again at each commit. It spares labelled and protected\n"
                 "snapshots.",
      .examples = {"store.varve disk --commit-every 5m --keep last=10,hourly=24,daily=30", "store.varve --scrub-every 1w"},
      .run = run_set},
  };
}
// clang-format on

}  // namespace varve
