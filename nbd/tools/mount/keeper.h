// The process behind a mount. It makes the block device, looks after it, and ends when the device
// is free, taking with it all that it has made.
//
// The device is set to disconnect when its last user closes it. So a plain `umount`, a failed
// mount and a killed command all leave nothing behind.
#pragma once

#include "nbd/protocol/control/field_types.h"
#include "nbd/tools/process/program.h"

namespace varve {

struct KeeperPlan {
  /// An absolute path, or a server's URI.
  std::string store;
  std::string name;
  /// A folder to make for the time of the mount, or empty.
  std::string new_folder;
  bool checks_if_blank = false;
  /// Other clients may have the volume.
  bool force = false;
};

struct KeptDevice {
  /// Such as nbd0 or loop3.
  std::string device;
  std::string export_name;
  std::uint64_t pid = 0;
  bool is_snapshot = false;
  /// The volume on the device is a clone. For a snapshot, that is a scratch clone.
  bool is_clone = false;
  bool is_read_only = false;
  bool is_blank = false;
  /// For the user.
  std::vector<std::string> notes;
  VARVE_FIELDS(device, export_name, pid, is_snapshot, is_clone, is_read_only, is_blank, notes)

  [[nodiscard]] std::string path() const { return "/dev/" + device; }
};

/// Forks, so call it before any thread starts. The keeper holds the device open until this process
/// sends it kLetGoSignal, or ends.
[[nodiscard]] Result<KeptDevice> start_keeper(const KeeperPlan& plan);

}  // namespace varve
