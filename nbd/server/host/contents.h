// What a file or a block device holds, apart from a store. Every call blocks.
#pragma once

#include <string>

#include "iouring/result.h"

namespace varve {

struct Contents {
  /// As from find_signature().
  std::string description;
  /// Its type, or empty if there is none that could be mounted.
  std::string file_system;
  std::string uuid;
  bool has_external_journal = false;
};

/// Fails if there are signs of several file systems, where mounting either might harm the other.
[[nodiscard]] Result<Contents> find_contents(const std::string& path);

/// Such as "a file system (ext4)", or empty if libblkid knows nothing there.
[[nodiscard]] Result<std::string> find_signature(const std::string& path);
/// The same, but only where a store keeps nothing but its first superblock. Further in, a store
/// holds its volumes' bytes, and those can look like anything.
[[nodiscard]] Result<std::string> find_leading_signature(const std::string& path);
/// Erases all that find_signature() would find.
[[nodiscard]] Result<> wipe_signatures(const std::string& path);

[[nodiscard]] Result<bool> has_nonzero_byte(const std::string& path);
/// The loop device that stands on this file or device, or empty.
[[nodiscard]] std::string loop_device_on(const std::string& path);

}  // namespace varve
