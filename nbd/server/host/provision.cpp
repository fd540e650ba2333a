#include "nbd/server/host/provision.h"

#include <sys/statvfs.h>

#include <algorithm>

#include "nbd/server/host/formatter.h"
#include "nbd/server/host/store_location.h"

namespace varve {
namespace {

constexpr std::uint64_t kLeastStoreSizeBytes = 4 * kGiB;
/// Half of the largest file that ext4 has.
constexpr std::uint64_t kMostStoreSizeBytes = 8192 * kGiB;

std::uint64_t volume_bytes_of(const ServePlan& plan) {
  std::uint64_t bytes = 0;
  for (const CreateOptions& volume : plan.volumes) {
    bytes += std::min(volume.size_bytes, kMostStoreSizeBytes);
  }
  return bytes;
}

FormatOptions layout_for(const FileDevice& device, const ServePlan& plan) {
  if (device.size() != 0) return {};
  struct statvfs host{};
  const bool known = ::fstatvfs(device.descriptor(), &host) == 0 && host.f_blocks != 0;
  return {.size_bytes = default_store_bytes(
              volume_bytes_of(plan), known ? host.f_blocks * host.f_frsize : kMostStoreSizeBytes)};
}

/// The file stays locked from here into the store, so nobody sees it half made.
Result<std::unique_ptr<FileDevice>> make_store(Ring& ring, const ServePlan& plan,
                                               const EventSink& report) {
  VARVE_TRY(plan.may_make_store);
  VARVE_TRY(check_outlasts_unit(plan.path));
  VARVE_TRY(check_location_is_present(plan.path));
  const Result<std::unique_ptr<Target>> locked = Target::lock(ring, plan.path, plan.direct);
  if (!locked) return failure_of(locked);
  Target& target = **locked;
  if (ring.run(Store::is_present(target.device())).value_or(false)) {
    target.keep();
    return fail(Errc::busy, "{} has just been formatted", quote_path(plan.path));
  }
  const Result<> blank = ring.run(target.check_is_blank("'varve format --force' would erase it"));
  if (!blank) return fail(Errc::invalid, "{}", blank.error().message);
  VARVE_TRY(ring.run(format_target(ring, target, layout_for(target.device(), plan), false)));
  target.keep();
  report(Severity::info, fmt::format("made the store {}", quote_path(plan.path)));
  return target.release();
}

Result<std::unique_ptr<Store>> open_or_make_in_ceph(Ring& ring, const ServePlan& plan,
                                                    const HostOptions& host) {
  Result<std::unique_ptr<Store>> store = ring.run(open_store(ring, plan.path, host));
  const bool is_missing = !store && store.error().code == Errc::not_found;
  if (store || plan.volumes.empty() || (!is_missing && store.error().code != Errc::invalid)) {
    return store;
  }
  VARVE_TRY(plan.may_make_store);
  FormatPlan blank{.path = plan.path};
  if (is_missing) {
    blank.layout.size_bytes = default_store_bytes(volume_bytes_of(plan), kMostStoreSizeBytes);
  }
  Result<std::unique_ptr<Device>> image = format_image(ring, blank, host.images);
  if (!image) return failure_of(image);
  host.engine.report(Severity::info, fmt::format("made the store {}", quote_path(plan.path)));
  host.on_image(**image);
  return ring.run(Store::open(ring, std::move(*image), host.engine));
}

bool may_need_format(Ring& ring, const std::string& path) {
  const Result<std::unique_ptr<FileDevice>> file = FileDevice::open(ring, path, {});
  if (!file) return file.error().code == Errc::not_found;
  return !ring.run(Store::is_present(**file)).value_or(true);
}

}  // namespace

std::uint64_t default_store_bytes(std::uint64_t volume_bytes, std::uint64_t host_bytes) {
  const std::uint64_t wanted =
      std::min(4 * std::min(volume_bytes, kMostStoreSizeBytes), host_bytes);
  return std::clamp(wanted / kMiB * kMiB, kLeastStoreSizeBytes, kMostStoreSizeBytes);
}

Result<std::unique_ptr<Store>> open_or_make_store(Ring& ring, const ServePlan& plan,
                                                  const HostOptions& host) {
  if (is_rbd_path(plan.path)) return open_or_make_in_ceph(ring, plan, host);
  if (plan.volumes.empty() || !may_need_format(ring, plan.path)) {
    return ring.run(open_store(ring, plan.path, host));
  }
  Result<std::unique_ptr<FileDevice>> file = make_store(ring, plan, host.engine.report);
  if (!file) return failure_of(file);
  return ring.run(open_store(ring, std::move(*file), host));
}

Task<Result<>> make_missing_volumes(Store& store, const ServePlan& plan, const EventSink& report) {
  for (const CreateOptions& wanted : plan.volumes) {
    const std::vector<VolumeInfo> volumes = store.volumes();
    const auto found = std::ranges::find(volumes, wanted.name, &VolumeInfo::name);
    if (found == volumes.end()) {
      if (store.shard(wanted.name).value_or(ShardInfo{}).is_leased) continue;  // It is on its way.
      VARVE_CO_TRY(co_await store.create(wanted));
      report(Severity::info, fmt::format("made the volume {}", quote(wanted.name)));
    } else if (found->size_bytes != wanted.size_bytes) {
      report(Severity::info, fmt::format("the volume {} exists, and keeps its {} bytes",
                                         quote(wanted.name), found->size_bytes));
    }
  }
  co_return Result<>();
}

}  // namespace varve
