#include <algorithm>

#include "nbd/protocol/control/descriptions.h"
#include "nbd/protocol/control/value_names.h"
#include "nbd/server/control/handlers.h"
#include "nbd/server/control/shard_replies.h"

namespace varve {
namespace {

Result<Json> describe_volume(const Store& store, const std::string& name) {
  const std::vector<VolumeInfo> volumes = store.volumes();
  const auto volume = std::ranges::find(volumes, name, &VolumeInfo::name);
  if (volume == volumes.end()) {
    return fail(Errc::not_found, "the volume {} has been removed meanwhile", quote(name));
  }
  return describe(*volume);
}

}  // namespace

Reply handle_create(Job& job) {
  Request& request = job.request;
  const Packing packing = request.compression("compress").value_or(Packing{});
  const CreateOptions options{
      .name = request.name("volume"),
      .size_bytes = request.number("size_bytes"),
      .shard = request.has("shard") ? request.name("shard") : "",
      .settings =
          Settings(kCompress, {packing.mode, packing.level})
              .set(kMinSaving,
                   request.saving("min_saving_percent").value_or(packing.min_saving_percent)),
      .is_incomplete = request.flag("incomplete")};
  VARVE_CO_TRY(request.finish());
  VARVE_CO_TRY(co_await job.store.create(options));
  co_return describe_volume(job.store, options.name);
}

Reply handle_clone(Job& job) {
  Request& request = job.request;
  const ExportName snapshot = request.snapshot("snapshot");
  const std::string volume = request.name("volume");
  const std::string shard = request.has("shard") ? request.name("shard") : "";
  VARVE_CO_TRY(request.finish());
  VARVE_CO_TRY(co_await job.store.clone(snapshot, volume, shard));
  co_return describe_volume(job.store, volume);
}

Reply handle_resize(Job& job) {
  Request& request = job.request;
  const std::string volume = request.has("volume") ? request.name("volume") : "";
  const std::uint64_t size_bytes = request.number("size_bytes");
  const bool force = request.flag("force");
  VARVE_CO_TRY(request.finish());
  if (volume.empty()) {
    VARVE_CO_TRY(co_await job.store.grow(size_bytes));
    co_return describe(job.store.info());
  }
  VARVE_CO_TRY(co_await job.store.resize(volume, size_bytes, force));
  co_return describe_volume(job.store, volume);
}

Reply handle_remove(Job& job) {
  const std::string volume = job.request.name("volume");
  const bool force = job.request.flag("force");
  VARVE_CO_TRY(job.request.finish());
  VARVE_CO_TRY(co_await job.scheduler.apply(volume, job.store.remove(volume, force)));
  Json reply;
  reply["name"] = volume;
  co_return reply;
}

Reply handle_set(Job& job) {
  Request& request = job.request;
  const std::string name = request.name("name");
  const std::optional<Packing> packing = request.compression("compress");
  Settings settings;
  if (packing) settings.set(kCompress, {packing->mode, packing->level});
  if (const auto period = request.period("commit_every_ms")) settings.set(kCommitEvery, *period);
  if (const auto rule = request.keep_rule("keep")) settings.set(kKeep, *rule);
  if (const auto saving = request.saving("min_saving_percent")) settings.set(kMinSaving, *saving);
  const bool marks_complete = request.flag("mark_complete");
  VARVE_CO_TRY(request.finish());
  const Result<ShardInfo> before = job.store.shard(name);
  VARVE_CO_TRY(before);
  VARVE_CO_TRY(co_await job.scheduler.apply(name, job.store.set(name, settings, marks_complete)));

  const Result<ShardInfo> after = job.store.shard(name);
  VARVE_CO_TRY(after);
  Json reply = describe(after->settings);
  reply["name"] = name;
  reply["shard"] = after->name;
  reply["dropped"] = dropped_since(*before, job.store, name);
  if (packing) reply["compress"] = name_for(packing->mode, packing->level);
  if (settings.has(kMinSaving)) reply["min_saving_percent"] = settings.get(kMinSaving);
  co_return reply;
}

}  // namespace varve
