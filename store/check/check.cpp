#include "store/check/check.h"

#include "store/api/names.h"

namespace varve {
namespace {

/// A slot is rewritten while it is read, so only a place that has no current slot is damaged.
Task<std::vector<std::string>> damaged_superblocks(Media& media) {
  std::vector<std::string> damaged;
  const std::uint64_t published = media.superblock().generation;
  const Geometry geometry = media.geometry();
  // Until a store starts, a crash may have left its last superblock half written.
  const bool is_whole = media.writable() || media.superblock().checkpoint.is_final;
  for (const std::shared_ptr<Device>& device : media.trusted()) {
    const SuperblockScan scan = co_await scan_superblocks(*device);
    for (std::size_t place = 0; place < kSuperblockPlaces.size(); ++place) {
      const DeviceOffset at = kSuperblockPlaces.at(place);
      const std::uint64_t found = scan.generation.at(place);
      if (!geometry.contains(at)) continue;
      if (found != 0 && found + (is_whole ? 0 : 1) >= published) continue;
      damaged.push_back(fmt::format("the superblock at byte {} of {} is damaged", raw(at),
                                    quote(device->name())));
    }
  }
  co_return damaged;
}

Task<> check_superblocks(Media& media, Findings& findings) {
  const std::vector<std::string> damaged = co_await damaged_superblocks(media);
  std::vector<std::string> remaining = damaged;
  if (!damaged.empty() && findings.repairs()) {
    const Result<> written = co_await media.republish();
    if (written) remaining = co_await damaged_superblocks(media);
  }
  for (const std::string& what : damaged) {
    findings.add({.what = what, .repaired = std::ranges::find(remaining, what) == remaining.end()});
  }
}

}  // namespace

std::optional<Damage> locate(const Catalog& catalog, OwnerId owner, Range range, Epoch birth,
                             Epoch death) {
  if (const Volume* volume = catalog.find(VolumeId{raw(owner)})) {
    Damage damage{.volume = volume->name, .range = range};
    const Shard& shard = *volume->shard;
    for (auto it = shard.snapshots.lower_bound(std::max(birth, volume->created));
         it != shard.snapshots.end() && it->first < std::min(death, volume->removed); ++it) {
      damage.epochs.push_back(it->first);
    }
    if (death == kForever && volume->is_live()) damage.epochs.push_back(shard.staging);
    return damage.epochs.empty() ? std::nullopt : std::optional(damage);
  }
  for (const VolumeId id : catalog.busy) {
    const Volume& volume = catalog.volumes.at(id);
    for (const std::shared_ptr<Step>& step : volume.steps) {
      if (step->layer.id != owner) continue;
      if (step->epoch > volume.shard->staging) {
        return Damage{.volume = volume.name, .range = range, .epochs = {step->epoch}};
      }
      return locate(catalog, owner_of(id), range, step->epoch, kForever);
    }
  }
  return std::nullopt;
}

Task<Result<CheckReport>> check_store(Engine& engine, CheckOptions options) {
  if (options.repair) VARVE_CO_TRY(engine.takes_writes());
  // A store that has failed can still be checked, as far as its last checkpoint goes.
  if (engine.takes_writes()) std::ignore = co_await engine.await_checkpoint(Instant::max());

  Findings findings(std::move(options), engine.budget().used_bytes(), engine.queue,
                    engine.executor.now());
  std::optional<ScrubProgress>& progress = engine.catalog.scrub;
  const bool resumes = findings.is_scheduled() && progress && progress->position;
  if (resumes) {
    findings.resume(progress->totals);
  } else {
    if (findings.is_scheduled()) progress = {findings.totals_at(engine.executor.wall_time())};
    if (!engine.replay.loss.empty()) findings.add({.what = engine.replay.loss});
    co_await check_superblocks(engine.media, findings);
    VARVE_CO_TRY(co_await check_index(engine, findings));
  }
  VARVE_CO_TRY(co_await check_data(engine, findings));
  if (findings.repairs()) {
    engine.catalog.last_scrub = findings.totals_at(engine.executor.wall_time());
    progress.reset();
    engine.schedule.add_unlogged();
    engine.wake();
  }
  co_return findings.take();
}

}  // namespace varve
