// Keeps a control socket open for each half of a served store, for exactly as long as the store
// holds that half. A detached mirror may become another store, whose commands must not come here.
#pragma once

#include <memory>
#include <vector>

#include "iouring/file_device.h"
#include "nbd/server/server.h"

namespace varve {

class ControlListeners {
 public:
  ControlListeners(Ring& ring, EventSink report) : ring_(ring), report_(std::move(report)) {}

  /// Opens a control socket that ends when the device is destroyed. `file` is the device's
  /// descriptor, or -1 if it has none.
  void listen_for(Device& device, int file);

  /// Until this is called, commands can connect but get no answer.
  void begin_serving(Server& server);
  /// Call this before the server stops.
  void end_serving();

  /// True if the peer may write one of the halves.
  [[nodiscard]] bool admits(const PeerCredentials& peer) const;

 private:
  struct Slot;

  Ring& ring_;
  EventSink report_;
  Server* server_ = nullptr;
  std::vector<std::weak_ptr<Slot>> slots_;
};

}  // namespace varve
