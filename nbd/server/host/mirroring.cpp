#include "nbd/server/host/mirroring.h"

#include <algorithm>

#include "nbd/protocol/local/identity.h"
#include "nbd/server/host/contents.h"
#include "nbd/server/host/formatter.h"
#include "nbd/server/host/protection.h"
#include "nbd/server/host/store_location.h"
#include "nbd/server/host/target.h"

namespace varve {
namespace {

bool is_in_service(const HalfInfo& half) {
  return half.state == HalfInfo::State::current || half.state == HalfInfo::State::syncing;
}

bool has_two_halves(const StoreInfo& store) {
  return std::ranges::count_if(store.halves, is_in_service) > 1;
}

std::optional<HalfInfo> half_at(const StoreInfo& store, const std::string& path) {
  for (const HalfInfo& half : store.halves) {
    if (is_same_target(half.path, path)) return half;
  }
  return std::nullopt;
}

/// What the engine would refuse too, but only after the target had been cleared.
Result<> check_can_take_mirror(const StoreInfo& store, const std::string& path) {
  if (is_rbd_path(store.halves.at(0).path)) return ceph_takes_no_mirror();
  if (!store.failure.empty()) {
    return fail(Errc::not_permitted, "the store is read-only: {}", store.failure);
  }
  const auto is_at_path = [&](const HalfInfo& half) {
    return is_in_service(half) && is_same_target(half.path, path);
  };
  if (std::ranges::any_of(store.halves, is_at_path)) {
    return fail(Errc::exists, "{} is the store itself; name another file or device",
                quote_path(path));
  }
  if (has_two_halves(store)) {
    return fail(Errc::exists, "the store has a mirror already; use 'varve mirror detach' first");
  }
  return check_outlasts_unit(path);
}

Task<bool> holds_stale_half(Ring& ring, Store& store, std::string path) {
  const FileOptions peeking{.peek = true};
  const Result<std::unique_ptr<FileDevice>> file = FileDevice::open(ring, path, peeking);
  if (!file || !find_leading_signature(path).value_or("").empty()) co_return false;
  co_return co_await store.is_stale_half(**file);
}

Task<Result<>> attach_path(Ring& ring, Store& store, HostOptions host, std::string path,
                           bool force) {
  const StoreInfo info = store.info();
  const std::optional<HalfInfo> listed = half_at(info, path);
  if (listed && has_two_halves(info)) co_return Result<>();
  VARVE_CO_TRY(check_can_take_mirror(info, path));
  if (force) VARVE_CO_TRY(co_await check_has_no_protected_snapshot(ring, path, &store));
  if (!force) force = co_await holds_stale_half(ring, store, path);

  const Result<std::unique_ptr<Target>> locked = Target::lock(ring, path, host.files.direct);
  if (!locked) co_return failure_of(locked);
  Target& target = **locked;
  if (!force) {
    const std::string advice =
        fmt::format("{}name another path, or pass --force to erase it",
                    holds_store(path) ? "it may have writes that this store lacks, so " : "");
    VARVE_CO_TRY(co_await target.check_is_blank(advice));
  }
  VARVE_CO_TRY(co_await target.make_room(info.size_bytes));
  VARVE_CO_TRY(co_await target.clear(force, info.size_bytes));
  host.on_file(target.device());
  const Result<> attached = co_await store.attach_mirror(target.release());
  if (attached) target.keep();
  // A store that had no mirror must not go on missing one.
  const std::optional<HalfInfo> added = half_at(store.info(), path);
  if (!attached && added && info.halves.size() == 1) {
    std::ignore = co_await store.detach_mirror(added->path);
  }
  co_return attached;
}

}  // namespace

ControllerOptions mirroring_options(Ring& ring, Store& store, HostOptions host) {
  ControllerOptions options;
  options.attach_mirror = [&ring, host = std::move(host)](Store& acting, std::string path,
                                                          bool force) {
    return attach_path(ring, acting, host, std::move(path), force);
  };
  options.name_of_half = [&store](const std::string& path) {
    return half_at(store.info(), path).value_or(HalfInfo{.path = path}).path;
  };
  return options;
}

}  // namespace varve
