// Mounts an export, and unmounts it. Calls block.
#pragma once

#include <optional>

#include "nbd/protocol/control/field_types.h"
#include "nbd/server/host/mount_table.h"
#include "store/api/options.h"

namespace varve {

struct MountPlan {
  /// An absolute path, or a server's URI.
  std::string store;
  std::string name;
  std::string folder;
  /// The type of file system to make if the volume is blank, or empty.
  std::string mkfs;
  std::string options;
  bool force = false;
};

struct MountReport {
  std::string export_name;
  std::string folder;
  std::string device;
  std::string type;
  bool read_only = false;
  bool formatted = false;

  void list_fields(JsonCodec& codec) {
    codec.members("export, folder, device, type, read_only, formatted", export_name, folder, device,
                  type, read_only, formatted);
  }
};

/// Succeeds if just that is mounted there already. Forks, so call it before any thread starts.
[[nodiscard]] Result<MountReport> mount_export(MountPlan plan, const EventSink& report);

/// What `varve mount` has mounted on this folder, if that is on top.
[[nodiscard]] std::optional<MountEntry> varve_mount_at(const std::string& folder);

/// Returns when all that the mount made is gone, unless the file system is still in use elsewhere.
/// Gives what was mounted.
[[nodiscard]] Result<MountEntry> unmount_export(const std::string& folder, bool is_lazy,
                                                const EventSink& report);

}  // namespace varve
