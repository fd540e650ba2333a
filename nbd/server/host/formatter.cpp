#include "nbd/server/host/formatter.h"

#include <unistd.h>

#include <algorithm>

#include "iouring/device.h"
#include "nbd/protocol/local/control_socket.h"
#include "nbd/protocol/local/identity.h"
#include "nbd/server/access/users.h"
#include "nbd/server/host/protection.h"

namespace varve {
namespace {

/// Stands in for a target and keeps nothing. Formatting it shows whether the engine accepts a
/// layout, before the target's old contents are given up.
class NullDevice final : public Device {
 public:
  NullDevice(std::string name, std::uint64_t size) : name_(std::move(name)), size_(size) {}

  [[nodiscard]] const std::string& name() const override { return name_; }
  [[nodiscard]] std::uint64_t size() const override { return size_; }
  [[nodiscard]] std::uint32_t read_alignment() const override { return 1; }
  [[nodiscard]] bool is_thin() const override { return false; }

  Task<Result<std::size_t>> read(std::uint64_t /*offset*/, MutableBytes into) override {
    std::ranges::fill(into, std::byte{});
    co_return into.size();
  }
  Task<Result<std::size_t>> write(std::uint64_t /*offset*/, Bytes from) override {
    co_return from.size();
  }
  Task<Result<>> sync() override { co_return Result<>(); }
  Task<Result<>> reserve(std::uint64_t /*offset*/, std::uint64_t /*length*/) override {
    return sync();
  }
  Task<Result<>> discard(std::uint64_t /*offset*/, std::uint64_t /*length*/) override {
    return sync();
  }
  Task<Result<>> grow(std::uint64_t /*size*/) override { return sync(); }

 private:
  std::string name_;
  std::uint64_t size_;
};

Result<> check_is_blank(Ring& ring, RbdImage& image) {
  const Result<bool> has_store = ring.run(Store::is_present(image));
  VARVE_TRY(has_store);
  const Result<bool> has_data = *has_store ? true : image.holds_data();
  VARVE_TRY(has_data);
  if (!*has_data) return {};
  return fail(Errc::exists, "{} already holds {}; 'varve format --force' would erase it",
              quote_path(image.name()), *has_store ? "a Varve store" : "data");
}

Task<Result<>> dry_run(Ring& ring, std::string path, FormatOptions layout) {
  NullDevice null_device(std::move(path), layout.size_bytes);
  co_return co_await Store::format(ring, null_device, layout);
}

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
  Task<Result<>> trial = dry_run(ring, target.device().name(), layout);
  VARVE_CO_TRY(co_await trial);
  VARVE_CO_TRY(co_await target.make_room(layout.size_bytes));
  VARVE_CO_TRY(co_await target.clear(wipe, layout.size_bytes));
  layout.actor = local_actor(::geteuid());
  co_return co_await Store::format(ring, target.device(), layout);
}

Result<StoreInfo> format_store(Ring& ring, const FormatPlan& plan) {
  if (!plan.mirror.empty() && (is_rbd_path(plan.path) || is_rbd_path(plan.mirror))) {
    return ceph_takes_no_mirror();
  }
  for (const std::string& path : {plan.path, plan.mirror}) {
    if (plan.force && !path.empty())
      VARVE_TRY(ring.run(check_has_no_protected_snapshot(ring, path, nullptr)));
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

Failure ceph_takes_no_mirror() {
  return fail(Errc::invalid,
              "a Ceph image cannot be half of a mirror; Ceph replicates the image itself, and "
              "'varve send' can copy it elsewhere");
}

Result<std::unique_ptr<Device>> format_image(Ring& ring, const FormatPlan& plan,
                                             RbdOptions options) {
  FormatOptions layout = plan.layout;
  layout.actor = local_actor(::geteuid());
  if (layout.size_bytes != 0) VARVE_TRY(ring.run(dry_run(ring, plan.path, layout)));
  options.create_bytes = layout.size_bytes;
  Result<std::unique_ptr<RbdImage>> opened = RbdImage::open(ring, plan.path, options);
  if (!opened && opened.error().code == Errc::not_found) {
    return fail(Errc::not_found, "the new image {} needs a size; add one, such as --size 100G",
                quote_path(plan.path));
  }
  if (!opened) return failure_of(opened);
  RbdImage& image = **opened;
  if (!plan.force) VARVE_TRY(check_is_blank(ring, image));
  if (layout.size_bytes == 0) {
    layout.size_bytes = image.size();
    VARVE_TRY(ring.run(dry_run(ring, plan.path, layout)));
  }
  if (plan.force) VARVE_TRY(ring.run(image.discard(0, image.size())));
  VARVE_TRY(ring.run(Store::format(ring, image, layout)));
  return std::move(*opened);
}

}  // namespace varve
