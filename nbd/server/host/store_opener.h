// Opens the store at a path in this process, with its mirror.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "iouring/ceph/rbd_image.h"
#include "iouring/file_device.h"
#include "nbd/server/host/retry_timer.h"
#include "store/store.h"

namespace varve {

struct HostOptions {
  FileOptions files;
  RbdOptions images;
  /// Its ways to the other half are filled in here.
  OpenOptions engine;
  /// Each half is shown to one of these before the store gets it.
  std::function<void(FileDevice&)> on_file = [](FileDevice& /*file*/) {};
  std::function<void(Device&)> on_image = [](Device& /*image*/) {};
};

/// Does not start the store, and does not wait: see is_worth_retrying().
///
/// A half with a file system on it is not opened for writing, because a spare superblock can
/// survive mkfs.
Task<Result<std::unique_ptr<Store>>> open_store(Ring& ring, std::string path, HostOptions options);
Task<Result<std::unique_ptr<Store>>> open_store(Ring& ring, std::unique_ptr<FileDevice> file,
                                                HostOptions options);

/// After a failure of open_store(), waits a little if trying again may help. `limit` is for a
/// holder that is likely to finish, such as another command.
[[nodiscard]] bool is_worth_retrying(const Error& error, const RetryTimer& retry,
                                     std::chrono::seconds limit);

}  // namespace varve
