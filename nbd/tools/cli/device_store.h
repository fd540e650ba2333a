// The store of a command that leaves a block device behind.
#pragma once

#include <filesystem>

#include "iouring/ceph/rbd_image.h"
#include "nbd/tools/attach/any_server.h"
#include "nbd/tools/cli/invocation.h"

namespace varve {

/// An absolute path or a URI without TLS. The service of an instance is running by then.
[[nodiscard]] inline Result<std::string> store_for_device(const Invocation& invocation) {
  const std::string& store = invocation.store;
  if (is_nbd_uri(store) && store.starts_with("nbds")) {
    return fail(Errc::unsupported,
                "the kernel's NBD client does not support TLS; use nbd-client with certificates, "
                "or a tunnel");
  }
  VARVE_TRY(await_instance(invocation.instance));
  if (is_nbd_uri(store) || is_rbd_path(store)) return store;
  std::error_code error;
  std::string absolute = std::filesystem::absolute(store, error);
  if (error) return system_failure(error.value(), "find", store);
  return absolute;
}

}  // namespace varve
