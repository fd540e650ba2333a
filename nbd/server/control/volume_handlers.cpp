#include "nbd/protocol/control/volume_messages.h"
#include "nbd/server/control/handlers.h"

namespace varve {
namespace {

Result<VolumeInfo> find_volume(const Store& store, const std::string& name) {
  const std::vector<VolumeInfo> volumes = store.volumes();
  const auto volume = std::ranges::find(volumes, name, &VolumeInfo::name);
  if (volume != volumes.end()) return *volume;
  return fail(Errc::not_found, "the volume {} has been removed meanwhile", quote(name));
}

Answer<VolumeInfo> handle_create(Job& job, const CreateRequest& request) {
  if (request.settings != request.settings.only(Setting::Scope::volume)) {
    co_return fail(Errc::invalid,
                   "'create' does not accept the settings of a shard; change those with 'set'");
  }
  const CreateOptions options{request.volume, request.size_bytes, request.shard, request.settings,
                              request.incomplete};
  VARVE_CO_TRY(co_await job.store.create(options));
  co_return find_volume(job.store, request.volume);
}

Answer<VolumeInfo> handle_clone(Job& job, const CloneRequest& request) {
  const ExportName& snapshot = request.snapshot;
  VARVE_CO_TRY(co_await job.store.clone(snapshot, request.volume, request.shard));
  co_return find_volume(job.store, request.volume);
}

Answer<ResizeReply> handle_resize(Job& job, const ResizeRequest& request) {
  if (request.volume.empty()) {
    VARVE_CO_TRY(co_await job.store.grow(request.size_bytes));
    co_return job.store.info();
  }
  VARVE_CO_TRY(co_await job.store.resize(request.volume, request.size_bytes, request.force));
  co_return find_volume(job.store, request.volume);
}

Answer<RemoveReply> handle_remove(Job& job, const RemoveRequest& request) {
  const std::string& volume = request.volume;
  VARVE_CO_TRY(co_await job.scheduler.apply(volume, job.store.remove(volume, request.force)));
  co_return RemoveReply{volume};
}

Answer<SetReply> handle_set(Job& job, const SetRequest& request) {
  const std::string& name = request.name;
  const Result<ShardInfo> before = job.store.shard(name);
  VARVE_CO_TRY(before);
  Task<Result<>> command = job.store.set(name, request.settings, request.mark_complete);
  VARVE_CO_TRY(co_await job.scheduler.apply(name, std::move(command)));

  const Result<ShardInfo> after = job.store.shard(name);
  VARVE_CO_TRY(after);
  Settings settings = request.settings;
  settings.update(all_settings_of(Setting::Scope::shard, after->settings));
  co_return SetReply{name, after->name, settings, dropped_since(*before, job.store, name)};
}

}  // namespace

std::vector<Handler> volume_handlers() {
  return {handle_create, handle_clone, handle_resize, handle_remove, handle_set};
}

}  // namespace varve
