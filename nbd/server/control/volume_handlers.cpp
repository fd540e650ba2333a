#include "nbd/protocol/control/media_messages.h"
#include "nbd/protocol/control/volume_messages.h"
#include "nbd/server/control/handlers.h"

namespace varve {
namespace {

constexpr std::chrono::milliseconds kSplitPollPeriod{100};

Answer<VolumeInfo> measured(Job& job, Result<VolumeInfo> volume) {
  if (volume) co_await measure(job, {&*volume, 1});
  co_return volume;
}

/// Runs a command, and describes the volume that then has the name.
Answer<VolumeInfo> volume_after(Job& job, Task<Result<>> command, std::string name) {
  VARVE_CO_TRY(co_await command);
  const Result<VolumeInfo> volume = job.store.volume(name);
  if (!volume)
    co_return fail(Errc::not_found, "the volume {} has been removed meanwhile", quote(name));
  co_return co_await measured(job, volume);
}

Answer<VolumeInfo> handle_create(Job& job, const CreateRequest& request) {
  if (request.settings != request.settings.only(Setting::Scope::volume)) {
    co_return fail(Errc::invalid,
                   "'create' does not accept the settings of a shard; change those with 'set'");
  }
  const CreateOptions options{request.volume, request.size_bytes, request.shard, request.settings,
                              request.incomplete};
  Answer<VolumeInfo> created = volume_after(job, job.store.create(options), request.volume);
  co_return co_await created;
}

Answer<VolumeInfo> handle_clone(Job& job, const CloneRequest& request) {
  return volume_after(
      job, job.store.clone(request.snapshot, request.volume, request.shard, request.settings),
      request.volume);
}

Task<Result<>> rename_unless_claimed(Job& job, const RenameRequest& request) {
  const Result<ShardInfo> shard = job.store.shard_summary(request.volume);
  // Whoever has the claim goes on using the old names.
  if (shard && job.scheduler.claims().is_claimed(shard->name)) {
    co_return fail(Errc::busy,
                   "a group commit or a write-back cache is using {}; try again when it has ended",
                   quote(shard->name));
  }
  VARVE_CO_TRY(co_await job.store.rename(request.volume, request.new_name));
  job.options.on_rename();
  co_return Result<>();
}

Answer<VolumeInfo> handle_rename(Job& job, const RenameRequest& request) {
  return volume_after(
      job, job.scheduler.apply(request.volume, rename_unless_claimed(job, request), Thinning::off),
      request.new_name);
}

Answer<VolumeInfo> handle_reset(Job& job, const ResetRequest& request) {
  const auto& [volume, from, force] = request;
  return volume_after(job, job.scheduler.apply(volume, job.store.reset(volume, from, force)),
                      volume);
}

Answer<VolumeInfo> handle_split(Job& job, const SplitRequest& request) {
  VARVE_CO_TRY(co_await job.store.split(request.volume));
  Result<VolumeInfo> volume = job.store.volume(request.volume);
  while (volume && volume->split && !request.no_wait) {
    const std::string failure = job.store.info().failure;
    const std::string obstacle = failure.empty() ? volume->split->obstacle : failure;
    if (!obstacle.empty()) {
      co_return fail(Errc::io, "the split of {} has stopped: {}", quote(volume->name), obstacle);
    }
    if (job.caller.is_gone()) {
      co_return fail(Errc::closed,
                     "the server stopped before the split was done; it goes on at the next start");
    }
    job.caller.progress(
        encode_reply(ProgressMessage{volume->split->done_bytes, volume->size_bytes}));
    const Instant next_look = job.executor.now() + kSplitPollPeriod;
    co_await job.store.commanded().wait_until(next_look);
    volume = job.store.volume(volume->id);
  }
  VARVE_CO_TRY(volume);
  if (!volume->split && !volume->origin.empty()) {
    co_return fail(Errc::not_found, "the volume {} has been removed meanwhile",
                   quote(volume->name));
  }
  VARVE_CO_TRY(co_await job.store.flush(volume->name, std::nullopt));
  co_return co_await measured(job, volume);
}

Answer<EvictReply> handle_evict(Job& job, const EvictRequest& request) {
  Result<std::string> evicted;
  if (request.readmit) VARVE_CO_TRY(co_await job.store.readmit(request.volume));
  if (!request.readmit) evicted = co_await job.store.evict(request.volume);
  VARVE_CO_TRY(evicted);
  co_return EvictReply{request.volume, *evicted};
}

Answer<ResizeReply> handle_resize(Job& job, const ResizeRequest& request) {
  if (request.volume.empty()) {
    VARVE_CO_TRY(co_await job.store.grow(request.size_bytes));
    co_return job.store.info();
  }
  Answer<VolumeInfo> resized = volume_after(
      job, job.store.resize(request.volume, request.size_bytes, request.force), request.volume);
  co_return co_await resized;
}

Answer<RemoveReply> handle_remove(Job& job, const RemoveRequest& request) {
  const std::string& volume = request.volume;
  const Result<Forecast> forecast =
      co_await job.store.forecast_remove(volume, request.force, job.options.await_idle_timeout);
  VARVE_CO_TRY(forecast);
  if (!request.dry_run) {
    VARVE_CO_TRY(co_await job.scheduler.apply(volume, job.store.remove(volume, request.force)));
  }
  co_return RemoveReply{volume, forecast->dropped, Freed::by(*forecast)};
}

Answer<SetReply> set_store(Job& job, const SetRequest& request) {
  if (request.mark_complete || request.settings != request.settings.only(Setting::Scope::store)) {
    co_return fail(Errc::invalid, "that is a setting of a volume or a shard; name one");
  }
  if (!request.dry_run) {
    VARVE_CO_TRY(co_await job.scheduler.configure(job.store.configure(request.settings)));
  }
  Settings settings = all_settings_of(Setting::Scope::store, job.store.info().settings);
  settings.update(request.settings);
  co_return SetReply{.settings = settings};
}

Answer<SetReply> handle_set(Job& job, const SetRequest& request) {
  const std::string& name = request.name;
  if (name.empty()) co_return co_await set_store(job, request);
  if (request.settings.only(Setting::Scope::store) != Settings()) {
    co_return fail(Errc::invalid, "that is a setting of the whole store; leave out {}",
                   quote(name));
  }
  const Result<ShardInfo> shard = job.store.shard_summary(name);
  VARVE_CO_TRY(shard);
  Settings settings = all_settings_of(Setting::Scope::shard, shard->settings);
  settings.update(request.settings);
  if (const Result<VolumeInfo> volume = job.store.volume(name);
      volume && settings.get(kReserve).is_full) {
    settings.set(kReserve, {volume->size_bytes, true});
  }
  const KeepRule rule = settings.get(kKeep);
  Result<Forecast> forecast =
      co_await job.store.forecast_thinning(name, rule, job.options.await_idle_timeout);
  VARVE_CO_TRY(forecast);
  if (!request.dry_run) {
    Task<Result<>> command = job.store.set(name, request.settings, request.mark_complete);
    VARVE_CO_TRY(co_await job.scheduler.apply(name, std::move(command)));
    // Thinning may have failed, and has then said why.
    std::erase_if(forecast->dropped, [&](Epoch epoch) {
      return job.store.epoch_of({name, ExportName::Kind::snapshot, epoch}).has_value();
    });
  }
  co_return SetReply{name, shard->name, settings, forecast->dropped, Freed::by(*forecast)};
}

}  // namespace

std::vector<Handler> volume_handlers() {
  return {handle_create, handle_clone,  handle_rename, handle_reset, handle_split,
          handle_resize, handle_remove, handle_set,    handle_evict};
}

}  // namespace varve
