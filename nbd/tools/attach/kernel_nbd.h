// The kernel's NBD client, through its netlink interface and sysfs. Calls block.
#pragma once

#include <chrono>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "iouring/descriptor.h"

struct nl_sock;

namespace varve {

/// One /dev/nbdN.
struct NbdDevice {
  std::uint32_t index = 0;

  /// Takes any path or link to the device.
  [[nodiscard]] static Result<NbdDevice> at(const std::string& path);
  [[nodiscard]] static std::vector<NbdDevice> all();
  [[nodiscard]] std::string path() const;
  /// What whoever connected it has called it. Empty if nothing, or if it is free.
  [[nodiscard]] std::string owner() const;
  /// The process that connected it, or 0 if it is free.
  [[nodiscard]] int connector() const;
};

struct DeviceConfig {
  /// The kernel changes the device later only for someone who gives the same.
  std::string owner;
  std::uint64_t size_bytes = 0;
  /// As in the handshake.
  std::uint16_t export_flags = 0;
  /// After this the kernel gives up a request's socket, and sends the request again. With zero
  /// it never gives up the only socket, and every 30 s resends what a replaced one has left.
  std::chrono::seconds request_time{};
  /// How long requests wait while no socket is left.
  std::chrono::seconds reconnect_time{};
};

class KernelNbd {
 public:
  /// Fails, with the command that repairs it, if the module or the privilege is missing.
  [[nodiscard]] static Result<KernelNbd> open();
  /// Loads the module if need be. Errc::unsupported means that there is none to be had.
  [[nodiscard]] static Result<KernelNbd> load_and_open();

  /// Gives a free device the sockets, which must be past their handshakes.
  [[nodiscard]] Result<NbdDevice> connect(const DeviceConfig& config,
                                          std::span<const Descriptor> sockets);
  /// Each socket takes the place of a dead one. Those that find none are removed from `sockets`.
  [[nodiscard]] Result<> replace_sockets(NbdDevice device, const DeviceConfig& config,
                                         std::vector<Descriptor>& sockets);
  [[nodiscard]] Result<> resize(NbdDevice device, const std::string& owner, std::uint64_t bytes);
  /// From here on, requests fail at once when no socket is left.
  [[nodiscard]] Result<> stop_waiting(NbdDevice device, const std::string& owner);
  /// From here on, the device disconnects when its last user closes it.
  [[nodiscard]] Result<> disconnect_on_close(NbdDevice device, const std::string& owner);
  /// Requests fail from here on. The device is free once nobody has it open.
  [[nodiscard]] Result<> disconnect(NbdDevice device);

  /// The kernel tells of dead sockets only in the host's own network namespace.
  [[nodiscard]] bool gets_events() const { return gets_events_; }
  /// Becomes readable when the kernel has given up a socket of any device.
  [[nodiscard]] int event_descriptor() const;
  /// How many of the device's it has given up since the last call, or SIZE_MAX if events were lost.
  [[nodiscard]] std::size_t take_dead_sockets(NbdDevice device);

 private:
  using Netlink = std::unique_ptr<nl_sock, void (*)(nl_sock*)>;
  class Message;

  KernelNbd(Netlink commands, Netlink events, int family, bool has_events)
      : commands_(std::move(commands)),
        events_(std::move(events)),
        family_(family),
        gets_events_(has_events) {}
  /// Gives the device that the reply names, if it does.
  [[nodiscard]] Result<NbdDevice> send(const Message& message, std::string_view action);

  Netlink commands_;
  Netlink events_;
  int family_;
  bool gets_events_;
};

/// For a device that nobody will connect again, where a request that waited for that would hang.
void stop_waiting_for_server(NbdDevice device, const std::string& owner);

}  // namespace varve
