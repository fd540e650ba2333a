#include "nbd/server/host/formatter.h"

#include "nbd/server/host/ceph_store.h"
#include "nbd/server/host/control_socket.h"
#include "nbd/server/host/identity.h"
#include "nbd/server/host/null_device.h"

namespace varve {
namespace {

Result<std::unique_ptr<Target>> lock_for_format(Ring& ring, const std::string& path, bool force) {
  // Whoever has a device is likely to have mounted it; whoever has a file is another command.
  const std::chrono::seconds limit(identity_of(path).starts_with("device") ? 1 : 60);
  for (const RetryTimer retry;;) {
    if (find_server(path)) {
      return fail(Errc::busy, "{} is a store that is being served; stop its server first",
                  quote_path(path));
    }
    Result<std::unique_ptr<Target>> target = Target::lock(ring, path, /*direct=*/true);
    if (!target && target.error().code == Errc::busy && retry.wait(limit)) continue;
    if (target && !force) {
      VARVE_TRY(
          ring.run((*target)->check_is_blank("name another path, or pass --force to erase it")));
    }
    return target;
  }
}

Task<Result<>> add_mirror(Store& store, Target& mirror, bool wipe) {
  VARVE_CO_TRY(co_await store.start());
  const std::uint64_t size_bytes = store.info().size_bytes;
  VARVE_CO_TRY(co_await mirror.clear(wipe, size_bytes));
  co_return co_await store.attach_mirror(mirror.release());
}

Result<StoreInfo> format_in_ceph(Ring& ring, const FormatPlan& plan) {
  Result<std::unique_ptr<Device>> image = format_image(ring, plan);
  if (!image) return failure_of(image);
  const auto store = ring.run(Store::open(ring, std::move(*image), {}));
  if (!store) return failure_of(store);
  StoreInfo info = (*store)->info();
  VARVE_TRY(ring.run((*store)->close()));
  return info;
}

}  // namespace

Task<Result<>> format_target(Ring& ring, Target& target, FormatOptions layout, bool wipe) {
  if (layout.size_bytes == 0) layout.size_bytes = target.device().size();
  NullDevice null_device(target.device().name(), layout.size_bytes);
  VARVE_CO_TRY(co_await Store::format(ring, null_device, layout));
  VARVE_CO_TRY(co_await target.make_room(layout.size_bytes));
  VARVE_CO_TRY(co_await target.clear(wipe, layout.size_bytes));
  co_return co_await Store::format(ring, target.device(), layout);
}

Result<StoreInfo> format_store(Ring& ring, const FormatPlan& plan) {
  if (!plan.mirror.empty() && (is_rbd_path(plan.path) || is_rbd_path(plan.mirror))) {
    return ceph_takes_no_mirror();
  }
  if (is_rbd_path(plan.path)) return format_in_ceph(ring, plan);
  const Result<std::unique_ptr<Target>> target = lock_for_format(ring, plan.path, plan.force);
  if (!target) return failure_of(target);
  Result<std::unique_ptr<Target>> mirror;
  if (!plan.mirror.empty()) {
    if (is_same_target(plan.path, plan.mirror)) {
      return fail(Errc::invalid, "the mirror {} is the store itself; name another file or device",
                  quote_path(plan.mirror));
    }
    mirror = lock_for_format(ring, plan.mirror, plan.force);
    if (!mirror) return failure_of(mirror);
    const std::uint64_t wanted = plan.layout.size_bytes;
    VARVE_TRY(ring.run((*mirror)->make_room(wanted != 0 ? wanted : (*target)->device().size())));
  }
  VARVE_TRY(ring.run(format_target(ring, **target, plan.layout, plan.force)));

  const auto store = ring.run(open_store(ring, (*target)->release(), HostOptions{}));
  if (!store) return failure_of(store);
  const Result<> mirrored =
      *mirror ? ring.run(add_mirror(**store, **mirror, plan.force)) : Result<>();
  StoreInfo info = (*store)->info();
  VARVE_TRY(ring.run((*store)->close()));
  VARVE_TRY(mirrored);
  (*target)->keep();
  if (*mirror) (*mirror)->keep();
  return info;
}

}  // namespace varve
