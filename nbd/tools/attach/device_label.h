// What a block device says of the export behind it. The label is kept in the kernel, as part of the
// owner of an NBD device or of the file name of a loop device, so it cannot outlast the device.
#pragma once

#include <sys/types.h>

#include <string>

#include "store/api/reports.h"

namespace varve {

/// How the owner of a device that a DeviceMonitor has connected begins.
inline constexpr std::string_view kOwnerPrefix = "varve ";

/// Tells a volume from all others, in any store and under any name.
[[nodiscard]] std::string volume_tag(const Continuity& continuity);
/// Marks a device of `varve mount`, and tells which volume or snapshot was asked for.
[[nodiscard]] std::string mount_tag(const Continuity& continuity);

/// `tags` are those above, joined.
[[nodiscard]] std::string nbd_owner(const std::string& writer_id, const std::string& tags,
                                    const std::string& name);
[[nodiscard]] std::string fuse_file_name(const std::string& tags);

struct DeviceLabel {
  /// `device` is a name such as nbd0 or loop3. A device that is not Varve's has no tags.
  [[nodiscard]] static DeviceLabel of(const std::string& device);

  [[nodiscard]] bool has(const std::string& tag) const { return tags.find(tag) != tags.npos; }
  [[nodiscard]] bool is_for_mount() const { return has("-m"); }
  bool operator==(const DeviceLabel&) const = default;

  std::string tags;
  /// The process that connected the device, or 0.
  pid_t connector = 0;
};

}  // namespace varve
