#include "store/store.h"

#include "iouring/descriptor.h"
#include "store/check/check.h"
#include "store/engine/commands.h"
#include "store/engine/describe.h"
#include "store/engine/lifecycle.h"
#include "store/engine/lookup.h"
#include "store/epoch/lease_rules.h"
#include "store/epoch/rules.h"

namespace varve {
namespace {

/// The volume and the epoch of a writable export.
Result<VolumeAt> find_writable(const Catalog& catalog, const ExportName& name) {
  const Result<Volume*> volume = find_volume(catalog, name.name);
  if (!volume) return failure_of(volume);
  const Epoch epoch =
      name.kind == ExportName::Kind::future ? name.epoch : (*volume)->shard->staging;
  VARVE_TRY(check_writable(**volume, epoch));
  const Shard& shard = *(*volume)->shard;
  if (name.lease != LeaseId{}) {
    VARVE_TRY(check_is_holder(shard, name.lease));
  } else if (!(*volume)->exists_at(shard.shown())) {
    return fail(Errc::not_found, "{} is still being received", quote((*volume)->name));
  }
  return VolumeAt{*volume, epoch};
}

}  // namespace

Task<Result<>> Store::format(Executor& executor, Device& device, FormatOptions options) {
  return format_store(executor, device, options);
}

Task<Result<bool>> Store::is_present(Device& device) {
  const SuperblockScan scan = co_await scan_superblocks(device);
  if (!scan.has_magic && scan.newest.error().code == Errc::io) {
    co_return failure_of(scan.newest);
  }
  co_return scan.has_magic;
}

Task<Result<std::unique_ptr<Store>>> Store::open(Executor& executor, std::unique_ptr<Device> device,
                                                 OpenOptions options) {
  if (!options.report) options.report = [](Severity, const std::string&) {};
  Result<Assembly> assembly = co_await assemble(std::move(device), options);
  if (!assembly) co_return failure_of(assembly);
  auto engine = std::make_unique<Engine>(executor, std::move(*assembly), options);
  VARVE_CO_TRY(co_await recover(*engine, options.accept_log_loss));
  for (const auto& [id, shard] : engine->catalog.shards) engine->accounts.follow(shard);
  co_await engine->accounts.load_limited();
  co_return std::make_unique<Store>(std::move(engine));
}

Store::Store(std::unique_ptr<Engine> engine) : engine_(std::move(engine)) {}

Store Store::acting_for(Actor actor) const {
  Store acting = *this;
  acting.actor_ = std::move(actor);
  return acting;
}

Task<Result<>> Store::start() { return start_engine(*engine_); }
void Store::refuse_writes(const std::string& cause) { engine_->media.stop_writes(cause); }
Task<Result<>> Store::close() { return stop_engine(*engine_); }

bool Store::is_idle() const {
  return engine_->schedule.is_all_saved() && !engine_->is_reclaiming();
}

Task<Result<>> Store::await_idle(Duration timeout) {
  if (!engine_->is_started) co_return Result<>();
  constexpr Duration kLongest = std::chrono::years(1);
  const Instant deadline = engine_->executor.now() + std::min(timeout, kLongest);
  co_return co_await engine_->await_idle(deadline);
}

void Store::lend_memory(std::uint64_t bytes) {
  engine_->lent_memory_bytes = bytes;
  engine_->cache.shrink();
}

Result<std::unique_ptr<Disk>> Store::attach(ExportName name) {
  if (const Volume* renamed = engine_->catalog.find(name.volume)) name.name = renamed->name;
  Attachment::Kind kind = Attachment::Kind::snapshot;
  if (name.kind == ExportName::Kind::staging) kind = Attachment::Kind::staging;
  if (name.kind == ExportName::Kind::future) kind = Attachment::Kind::future;
  const Result<VolumeAt> found = kind == Attachment::Kind::snapshot
                                     ? find_volume_at(engine_->catalog, name)
                                     : find_writable(engine_->catalog, name);
  if (!found) return failure_of(found);
  const Volume& volume = *found->volume;
  auto attachment = std::make_unique<Attachment>(
      Attachment{kind, volume.id, volume.shard->id, found->epoch, volume.size_at(found->epoch)});
  attachment->actor = actor_;
  attachment->is_read_only = name.is_read_only;
  attachment->lease = name.lease;
  attachment->batch_writer = name.batch_writer;
  if (kind != Attachment::Kind::snapshot && name.lease == LeaseId{}) {
    attachment->size_bytes = volume.size_at(volume.shard->shown());
  }
  if (kind == Attachment::Kind::snapshot) engine_->attachments.hold(*attachment, found->epoch);
  return std::make_unique<Disk>(*engine_, std::move(attachment));
}

StoreInfo Store::info() const {
  engine_->media.refresh_halves();
  return describe_store(*engine_);
}

std::vector<VolumeInfo> Store::volumes() const {
  std::vector<VolumeInfo> described;
  for (const auto& [name, volume] : engine_->catalog.live_volumes) {
    const Epoch shown = volume->shard->shown();
    if (volume->exists_at(shown)) described.push_back(describe_volume(*engine_, *volume, shown));
  }
  return described;
}

std::vector<std::string> Store::shard_names() const {
  std::vector<std::string> names;
  for (const auto& [name, shard] : engine_->catalog.live_shards) names.push_back(name);
  return names;
}

Result<VolumeInfo> Store::volume(const std::string& name) const {
  return find_volume(engine_->catalog, name).and_then([this](auto* it) { return volume(it->id); });
}

Result<VolumeInfo> Store::volume(VolumeId id) const {
  const Volume* found = engine_->catalog.find(id);
  if (found == nullptr) return fail(Errc::not_found, "the volume has been removed meanwhile");
  return describe_volume(*engine_, *found, found->shard->staging);
}

Result<ShardInfo> Store::shard(const std::string& name) const {
  return find_shard(engine_->catalog, name).map([](auto* it) { return describe_shard(*it); });
}

Result<ShardInfo> Store::shard_summary(const std::string& name) const {
  return find_shard(engine_->catalog, name).map([](auto* it) { return summarize_shard(*it); });
}

Result<ShardInfo> Store::shard_summary(ShardId id) const {
  const Shard* shard = engine_->catalog.find(id);
  if (shard != nullptr && std::ranges::any_of(shard->volumes, &Volume::is_live)) {
    return summarize_shard(*shard);
  }
  return fail(Errc::not_found, "the shard has been removed or reset");
}

std::vector<std::string> Store::volumes_of_shard(const std::string& name) const {
  std::vector<std::string> names;
  const Result<Shard*> shard = find_shard(engine_->catalog, name);
  if (!shard) return names;
  for (const Volume* volume : (*shard)->volumes) {
    if (volume->is_live() || volume->is_in_snapshot()) names.push_back(volume->name);
  }
  return names;
}

std::set<std::string> Store::all_names() const {
  std::set<std::string> names;
  for (const auto& [id, volume] : engine_->catalog.volumes)
    names.insert({volume.name, volume.shard->name});
  return names;
}

Result<Epoch> Store::epoch_of(const ExportName& name) const {
  const Result<Shard*> shard = find_shard(engine_->catalog, name.name);
  if (!shard) return failure_of(shard);
  if (name.kind == ExportName::Kind::staging) return (*shard)->staging;
  if (name.kind != ExportName::Kind::future) return find_snapshot(**shard, name);
  VARVE_TRY(check_open(**shard, name.epoch));
  return name.epoch;
}

Result<std::vector<VolumeInfo>> Store::volumes_at(const ExportName& snapshot) const {
  return epoch_of(snapshot).map([&](Epoch epoch) {
    std::vector<VolumeInfo> described;
    for (const Volume* volume : (*find_shard(engine_->catalog, snapshot.name))->volumes) {
      if (volume->exists_at(epoch)) described.push_back(describe_volume(*engine_, *volume, epoch));
    }
    std::ranges::sort(described, {}, &VolumeInfo::name);
    return described;
  });
}

Task<Result<>> Store::grow(std::uint64_t store_bytes) {
  VARVE_CO_TRY(engine_->takes_writes());
  const Geometry old = engine_->media.geometry();
  if (store_bytes < old.size_bytes) {
    co_return fail(Errc::invalid, "the store has {} bytes, and cannot shrink", old.size_bytes);
  }
  if (store_bytes / old.segment_bytes > kMaxSegments) {
    co_return fail(Errc::invalid, "with its segments of {}K this store can grow to at most {}G",
                   old.segment_bytes / kKiB, kMaxSegments * old.segment_bytes / kGiB);
  }
  VARVE_CO_TRY(co_await engine_->media.grow(store_bytes));
  engine_->segments.grow(engine_->media.geometry());
  co_await remark(fmt::format("resize --size {}", store_bytes));
  co_return Result<>();
}

Task<Result<>> Store::flush(std::string name, std::optional<Epoch> epoch) {
  const Result<Shard*> shard = find_shard(engine_->catalog, name);
  const Result<> allowed = shard.and_then([epoch](const Shard* found) {
    return epoch && *epoch > found->staging ? check_open(*found, *epoch) : Result<>();
  });
  if (!allowed) co_return co_await durable_refusal(*engine_, allowed.error());
  VARVE_CO_TRY(engine_->takes_writes());
  co_return co_await engine_->log.flush();
}

Signal& Store::commanded() { return engine_->commanded; }

Task<Result<CheckReport>> Store::check(CheckOptions options) {
  return check_store(*engine_, std::move(options));
}

Task<Result<>> Store::attach_mirror(std::unique_ptr<Device> device) {
  VARVE_CO_TRY(engine_->takes_writes());
  const std::string path = device->name();
  Media& media = engine_->media;
  VARVE_CO_TRY(co_await media.add_half(std::move(device)));
  engine_->wake();
  while (media.stale_half() && media.writable()) co_await engine_->progress.wait();
  VARVE_CO_TRY(co_await media.sync());
  if (media.trusted().size() == kMaxHalves) {
    co_await remark("mirror attach " + quote_path(path));
    co_return Result<>();
  }
  co_return fail(Errc::io, "{} did not become a current half of the store: {}", quote(path),
                 media.half_failure().empty() ? "it was detached" : media.half_failure());
}

Task<Result<>> Store::detach_mirror(std::string path) {
  VARVE_CO_TRY(engine_->takes_writes());
  VARVE_CO_TRY(co_await engine_->log.flush());
  VARVE_CO_TRY(co_await engine_->media.remove_half(path));
  co_await remark("mirror detach " + quote_path(path));
  co_return Result<>();
}

Task<> Store::remark(std::string text) {
  const std::function plan = [&]() -> Result<Plan> {
    return Plan{{.kind = Command::Kind::remark, .text = text.substr(0, kMaxNoteBytes)}};
  };
  // The change itself has succeeded.
  std::ignore = co_await carry_out(*engine_, actor_, plan);
}

Task<bool> Store::is_stale_half(Device& device) const {
  return engine_->media.is_stale_half(device);
}

}  // namespace varve
