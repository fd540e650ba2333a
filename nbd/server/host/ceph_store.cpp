#include "nbd/server/host/ceph_store.h"

#include "nbd/server/host/null_device.h"

namespace varve {
namespace {

Result<> check_is_blank(Ring& ring, RbdImage& image) {
  const Result<bool> has_store = ring.run(Store::is_present(image));
  VARVE_TRY(has_store);
  const Result<bool> has_data = *has_store ? true : image.holds_data();
  VARVE_TRY(has_data);
  if (!*has_data) return {};
  return fail(Errc::exists, "{} already holds {}; 'varve format --force' would erase it",
              quote_path(image.name()), *has_store ? "a Varve store" : "data");
}

Result<> dry_run(Ring& ring, const std::string& path, const FormatOptions& layout) {
  NullDevice null_device(path, layout.size_bytes);
  return ring.run(Store::format(ring, null_device, layout));
}

}  // namespace

Failure ceph_takes_no_mirror() {
  return fail(Errc::invalid,
              "a Ceph image cannot be half of a mirror; its pool keeps the copies, and 'varve "
              "send' makes one elsewhere");
}

Result<std::unique_ptr<Device>> format_image(Ring& ring, const FormatPlan& plan,
                                             RbdOptions options) {
  FormatOptions layout = plan.layout;
  if (layout.size_bytes != 0) VARVE_TRY(dry_run(ring, plan.path, layout));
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
    VARVE_TRY(dry_run(ring, plan.path, layout));
  }
  if (plan.force) VARVE_TRY(ring.run(image.discard(0, image.size())));
  VARVE_TRY(ring.run(Store::format(ring, image, layout)));
  return std::move(*opened);
}

}  // namespace varve
