// The volumes of one store, as container engines make, mount and remove them. Calls block.
//
// Invariants:
// - It deletes only a volume that it made, and only while nobody uses it.
// - A mount point exists only while its volume is mounted. An engine that has lost count then
// fails,
//   and does not hand a container an empty folder of the host.
#pragma once

#include <functional>

#include "nbd/tools/plugin/volume_records.h"
#include "nbd/tools/process/program.h"
#include "nbd/tools/session/session.h"

namespace varve {

struct VolumeOptions {
  std::optional<std::uint64_t> size_bytes;
  std::optional<SnapshotName> from;
  std::string file_system;
  Settings settings;
};

struct DriverPlan {
  /// An absolute path, or a server's URI.
  std::string store;
  /// The same store, as `varve mount` is given it.
  std::string store_for_mount;
  /// The folder of the records and mount points.
  std::string state;
  std::function<Result<>(const std::string& name, const std::string& text, VolumeOptions&)>
      parse_option;
  EventSink report;
};

/// Names must have passed check_container_volume_name().
class VolumeDriver {
 public:
  using Options = std::map<std::string, std::string>;

  VolumeDriver(DriverPlan plan, VolumeRecords records);

  /// Without options, it takes a volume that the store has already, and will never delete that.
  [[nodiscard]] Result<> create(const std::string& name, const Options& options);
  [[nodiscard]] Result<> remove(const std::string& name);
  /// Gives the mount point. It stays mounted until each holder has unmounted it.
  [[nodiscard]] Result<std::string> mount(const std::string& name, const std::string& holder);
  /// Podman never mounts a volume again if this fails or is slow. So it answers within seconds, and
  /// only logs it if the unmount itself fails.
  [[nodiscard]] Result<> unmount(const std::string& name, const std::string& holder);
  /// Empty while the volume is not mounted.
  [[nodiscard]] Result<std::string> mount_point(const std::string& name) const;
  [[nodiscard]] std::vector<std::string> names() const { return records_.names(); }

 private:
  [[nodiscard]] Result<VolumeOptions> parse(const Options& options) const;
  /// Zero if the store has no such volume.
  [[nodiscard]] Result<std::uint64_t> lineage_of(const std::string& name) const;
  [[nodiscard]] Result<> make_volume(const std::string& name, const VolumeOptions& options) const;
  [[nodiscard]] Result<> set_up_volume(const std::string& name, const VolumeOptions& options,
                                       VolumeRecord record);
  [[nodiscard]] Result<> delete_volume(const std::string& name) const;
  [[nodiscard]] bool is_mounted(const std::string& name) const;
  [[nodiscard]] Result<> mount_volume(const std::string& name, const VolumeRecord& record) const;
  void finish_unmount(const std::string& name);
  [[nodiscard]] Result<> unmount_volume(const std::string& name);

  DriverPlan plan_;
  VolumeRecords records_;
  /// By volume, the unmounts that had not ended when their requests were answered.
  std::map<std::string, Program> unmounts_;
};

}  // namespace varve
