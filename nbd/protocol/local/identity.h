// What a file, a block device or a Ceph image is, whichever path leads to it.
#pragma once

#include <string>

namespace varve {

/// Text that no other file or device on this host has. Empty if there is no such thing.
[[nodiscard]] std::string identity_of(const std::string& path);
[[nodiscard]] std::string identity_of(int file);

/// True if both lead to the same thing or, while that is missing, to the same place.
[[nodiscard]] bool is_same_target(const std::string& one, const std::string& other);

}  // namespace varve
