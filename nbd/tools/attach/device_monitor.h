// Connects a device, and then stays beside it: it hands the kernel new sockets when the server has
// restarted, and a new size when the volume has grown. No data passes through it.
//
// Invariants:
// - The kernel never gets a socket to an export that may lack a write which it was told had
//   succeeded. A file system would go on without that write, and corrupt itself.
// - Nothing from a socket that the kernel has given up is applied after what it sends later. The
//   kernel resends on another socket at once, so a writable device has several only where the
//   server sees the hang-up first. Elsewhere it has one, and gets the next only when the server has
//   shut the last one out.
#pragma once

#include <optional>

#include "nbd/tools/attach/export_watch.h"
#include "nbd/tools/attach/kernel_nbd.h"
#include "store/api/options.h"

namespace varve {

struct AttachPlan {
  /// An absolute path, or a server's URI.
  std::string store;
  std::string name;
  bool read_only = false;
  /// As in DeviceConfig.
  std::chrono::seconds request_time{30};
  std::chrono::seconds reconnect_time{600};
  /// For the device's label, beside the tag of the volume.
  std::string tag;
};

class DeviceMonitor {
 public:
  DeviceMonitor(KernelNbd& kernel, AttachPlan plan, EventSink report)
      : kernel_(kernel), plan_(std::move(plan)), report_(std::move(report)) {}

  /// After Errc::closed it may be called again.
  [[nodiscard]] Result<> attach();
  [[nodiscard]] NbdDevice device() const { return device_; }
  [[nodiscard]] const std::string& name() const { return plan_.name; }
  [[nodiscard]] const DeviceConfig& config() const { return config_; }
  [[nodiscard]] bool writes() const;
  [[nodiscard]] std::size_t socket_count() const { return socket_count_; }

  /// Returns when the device has been detached. Fails when it has had to disconnect the device.
  [[nodiscard]] Result<> run();

 private:
  using Clock = std::chrono::steady_clock;

  void await_event();
  [[nodiscard]] bool is_whole() const;
  /// Fails unless it has succeeded, or waiting may help.
  [[nodiscard]] Result<> repair();
  [[nodiscard]] Result<> reconnect();
  [[nodiscard]] Result<> continue_with(ExportWatch watch);
  [[nodiscard]] Result<std::vector<Descriptor>> open_sockets(ExportWatch& watch, std::size_t count,
                                                             bool will_write);
  void grow();
  void tell(Severity severity, std::string_view text) const;

  KernelNbd& kernel_;
  AttachPlan plan_;
  EventSink report_;
  NbdDevice device_;
  DeviceConfig config_;
  std::optional<ExportWatch> watch_;
  /// The latest state from a server that the device was connected to.
  wire::ExportState known_;
  /// Empty unless the device is writable and has one socket.
  std::string writer_id_;
  /// Of the server that the latest sockets lead to.
  std::optional<std::uint64_t> sockets_incarnation_;
  std::size_t socket_count_ = 0;
  /// Copies of the kernel's, to see them end.
  std::vector<Descriptor> sockets_;
  /// How many the kernel has given up.
  std::size_t dead_ = 0;
  std::optional<Clock::time_point> broken_since_;
  bool has_told_of_break_ = false;
};

}  // namespace varve
