// The calls of librados and librbd that we use, looked up at run time.
#pragma once

#include <rbd/librbd.h>

#include "iouring/result.h"

// clang-format off
#define VARVE_CEPH_CALLS(CALL) \
  CALL(rados_create) CALL(rados_conf_read_file) CALL(rados_conf_parse_env) CALL(rados_conf_set) \
  CALL(rados_connect) CALL(rados_cluster_fsid) CALL(rados_shutdown) CALL(rados_ioctx_create) \
  CALL(rados_ioctx_set_namespace) CALL(rados_ioctx_get_id) CALL(rados_ioctx_destroy) \
  CALL(rados_blocklist_add) \
  CALL(rbd_get_id) CALL(rbd_config_image_list) CALL(rbd_config_image_list_cleanup) \
  CALL(rbd_create2) CALL(rbd_open) CALL(rbd_close) CALL(rbd_get_size) CALL(rbd_get_features) \
  CALL(rbd_resize2) CALL(rbd_diff_iterate2) CALL(rbd_metadata_get) CALL(rbd_metadata_set) \
  CALL(rbd_lock_acquire) CALL(rbd_lock_break) CALL(rbd_lock_get_owners) \
  CALL(rbd_lock_get_owners_cleanup) CALL(rbd_watchers_list) CALL(rbd_watchers_list_cleanup) \
  CALL(rbd_set_image_notification) CALL(rbd_poll_io_events) CALL(rbd_aio_create_completion) \
  CALL(rbd_aio_get_arg) CALL(rbd_aio_get_return_value) CALL(rbd_aio_release) \
  CALL(rbd_aio_read) CALL(rbd_aio_write) CALL(rbd_aio_flush) CALL(rbd_aio_discard)
// clang-format on

namespace varve {

struct CephLibrary {
// NOLINTNEXTLINE(bugprone-macro-parentheses): it declares a member.
#define VARVE_DECLARE(name) decltype(&::name) name = nullptr;
  VARVE_CEPH_CALLS(VARVE_DECLARE)
#undef VARVE_DECLARE

  /// Loads it once, and for good.
  [[nodiscard]] static Result<const CephLibrary*> load();
};

}  // namespace varve
