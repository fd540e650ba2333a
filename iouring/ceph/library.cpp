#include "iouring/ceph/library.h"

#include <dlfcn.h>

namespace varve {
namespace {

Failure lacks_ceph() {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): glibc keeps the error for each thread.
  return fail(Errc::unsupported, "cannot load Ceph's library ({}); install librbd1", dlerror());
}

template <typename Function>
Result<> look_up(void* library, const char* name, Function& function) {
  function = reinterpret_cast<Function>(dlsym(library, name));
  return function != nullptr ? Result<>() : lacks_ceph();
}

Result<CephLibrary> look_up_all() {
  // librados comes with it.
  void* library = dlopen("librbd.so.1", RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr) return lacks_ceph();
  CephLibrary calls;
  Result<> found;
#define VARVE_LOOK_UP(name) \
  found = found.and_then([&] { return look_up(library, #name, calls.name); });
  VARVE_CEPH_CALLS(VARVE_LOOK_UP)
#undef VARVE_LOOK_UP
  return found.map([&] { return calls; });
}

}  // namespace

Result<const CephLibrary*> CephLibrary::load() {
  static const Result<CephLibrary> library = look_up_all();
  if (!library) return failure_of(library);
  return &*library;
}

}  // namespace varve
