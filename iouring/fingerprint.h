// Tells a file or a disk from a copy of it, whatever it is called and across reboots.
//
// Fingerprints that differ prove that there are two things. Equal ones prove nothing: a snapshot of
// a whole file system repeats its inodes, and all disks without a serial number look alike.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace varve {

/// Stores keep these on disk, so the way in which they are made must never change.
struct Fingerprint {
  /// From the inode number or the serial number. Zero if it is not known.
  std::uint64_t number = 0;
  /// From a file's time of birth. Zero if it is not known.
  std::uint64_t birth = 0;

  [[nodiscard]] bool is_known() const { return number != 0; }
  [[nodiscard]] bool differs_from(const Fingerprint& other) const {
    return (is_known() && other.is_known() && number != other.number) ||
           (birth != 0 && other.birth != 0 && birth != other.birth);
  }
  bool operator==(const Fingerprint&) const = default;
};

/// For something that has a lasting, unique name, such as a serial number.
[[nodiscard]] Fingerprint fingerprint_of_serial(std::string_view serial);
/// Of the block device that has this folder in sysfs.
[[nodiscard]] Fingerprint fingerprint_of_disk(const std::string& sysfs);
/// Of an open file or block device. A loop device has that of the file beneath it.
[[nodiscard]] Fingerprint fingerprint_of(int file);

/// The files in these folders, and the block devices, that could have this fingerprint. Reads none.
[[nodiscard]] std::vector<std::string> find_by_fingerprint(const Fingerprint& wanted,
                                                           const std::vector<std::string>& folders);

}  // namespace varve
