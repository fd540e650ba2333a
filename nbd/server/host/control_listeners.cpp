#include "nbd/server/host/control_listeners.h"

#include <algorithm>

#include "nbd/protocol/local/control_socket.h"
#include "nbd/protocol/local/identity.h"
#include "nbd/protocol/local/permission.h"
#include "nbd/server/control_export.h"

namespace varve {

struct ControlListeners::Slot {
  int file = -1;
  /// The listener is first ours, and then the server's.
  std::unique_ptr<Listener> waiting;
  Listener* serving = nullptr;

  ~Slot() {
    if (serving != nullptr) serving->close();
  }

  void hand_to(Server& server) {
    serving = waiting.get();
    if (waiting) server.listen(std::move(waiting), Access::controllers);
  }
};

void ControlListeners::listen_for(Device& device, int file) {
  auto slot = std::make_shared<Slot>();
  slot->file = file;
  const std::string identity = file < 0 ? identity_of(device.name()) : identity_of(file);
  if (Result<std::unique_ptr<Listener>> listener = open_control_socket(ring_, identity)) {
    slot->waiting = std::move(*listener);
  } else {
    report_(Severity::warning,
            fmt::format("commands will need this server's URI in place of {}: {}",
                        quote_path(device.name()), listener.error().message));
  }
  if (server_ != nullptr) slot->hand_to(*server_);
  std::erase_if(slots_, [](const std::weak_ptr<Slot>& old) { return old.expired(); });
  slots_.push_back(slot);
  device.keep(std::move(slot));
}

void ControlListeners::begin_serving(Server& server) {
  server_ = &server;
  for (const std::weak_ptr<Slot>& entry : slots_) {
    if (const std::shared_ptr<Slot> slot = entry.lock()) slot->hand_to(server);
  }
}

void ControlListeners::end_serving() {
  server_ = nullptr;
  for (const std::weak_ptr<Slot>& entry : slots_) {
    if (const std::shared_ptr<Slot> slot = entry.lock()) slot->serving = nullptr;
  }
}

bool ControlListeners::admits(const PeerCredentials& peer) const {
  return is_root_or_self(peer) || std::ranges::any_of(slots_, [&](const auto& entry) {
           const std::shared_ptr<Slot> slot = entry.lock();
           return slot && may_write(peer, slot->file);
         });
}

}  // namespace varve
