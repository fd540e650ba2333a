// What the volume plugin remembers across its restarts: a file for each volume that it offers.
#pragma once

#include "iouring/descriptor.h"
#include "nbd/protocol/control/field_types.h"

namespace varve {

struct VolumeRecord {
  /// The lineage of the volume if the plugin made it, and so may delete it. Otherwise zero.
  std::uint64_t own_lineage = 0;
  /// To make while the volume is blank. Empty for a volume that the plugin did not make blank.
  std::string file_system;
  /// As they were given, to tell a repeated request from a different one.
  std::map<std::string, std::string> options;
  /// An id for each request to mount that has not been undone. They mean nothing once the volume
  /// is not mounted, as after a reboot.
  std::vector<std::string> holders;
  VARVE_FIELDS(own_lineage, file_system, options, holders)
};

/// Docker's rule for the names of volumes, under which each is a plain name of a file.
[[nodiscard]] Result<> check_container_volume_name(std::string_view name);

/// Names must have passed that check.
class VolumeRecords {
 public:
  /// Makes the folder if it is missing. Only one process can have it.
  [[nodiscard]] static Result<VolumeRecords> open(const std::string& folder);

  [[nodiscard]] std::vector<std::string> names() const;
  /// Errc::not_found if there is none.
  [[nodiscard]] Result<VolumeRecord> read(const std::string& name) const;
  /// Atomic and durable.
  [[nodiscard]] Result<> write(const std::string& name, const VolumeRecord& record) const;
  [[nodiscard]] Result<> erase(const std::string& name) const;
  [[nodiscard]] std::string mount_point(const std::string& name) const;

 private:
  VolumeRecords(std::string folder, Descriptor records)
      : folder_(std::move(folder)), records_(std::move(records)) {}
  [[nodiscard]] std::string path_of(const std::string& name) const;

  std::string folder_;
  /// The folder of the records, locked.
  Descriptor records_;
};

}  // namespace varve
