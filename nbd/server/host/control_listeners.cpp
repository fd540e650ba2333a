#include "nbd/server/host/control_listeners.h"

#include <algorithm>

#include "nbd/server/host/control_socket.h"
#include "nbd/server/host/identity.h"
#include "nbd/server/host/permission.h"

namespace varve {

struct ControlListeners::Slot {
  int file = -1;
  /// The listener is first ours, and then the server's.
  std::unique_ptr<Listener> waiting;
  Listener* serving = nullptr;

  void hand_to(Server& server) {
    serving = waiting.get();
    if (waiting) server.listen(std::move(waiting), Access::controllers);
  }
};

class ControlListeners::ListeningDevice final : public Device {
 public:
  ListeningDevice(std::unique_ptr<Device> file, std::shared_ptr<Slot> slot)
      : file_(std::move(file)), slot_(std::move(slot)) {}
  ~ListeningDevice() override {
    if (slot_->serving != nullptr) slot_->serving->close();
  }

  [[nodiscard]] const std::string& name() const override { return file_->name(); }
  [[nodiscard]] std::string current_name() const override { return file_->current_name(); }
  [[nodiscard]] bool is_named(const std::string& other) const override {
    return file_->is_named(other);
  }
  [[nodiscard]] Fingerprint fingerprint() const override { return file_->fingerprint(); }
  [[nodiscard]] Result<> check_exists() const override { return file_->check_exists(); }
  [[nodiscard]] std::uint64_t size() const override { return file_->size(); }
  [[nodiscard]] std::uint32_t read_alignment() const override { return file_->read_alignment(); }
  [[nodiscard]] bool is_thin() const override { return file_->is_thin(); }
  [[nodiscard]] DeviceTraits traits() const override { return file_->traits(); }
  [[nodiscard]] SpareSpace* spare() const override { return file_->spare(); }
  [[nodiscard]] std::optional<std::uint64_t> host_free_bytes() const override {
    return file_->host_free_bytes();
  }

  Task<Result<std::size_t>> read(std::uint64_t offset, MutableBytes into) override {
    return file_->read(offset, into);
  }
  Task<Result<std::size_t>> write(std::uint64_t offset, Bytes from) override {
    return file_->write(offset, from);
  }
  Task<Result<std::size_t>> write_through(std::uint64_t offset, Bytes from) override {
    return file_->write_through(offset, from);
  }
  Task<Result<>> sync() override { return file_->sync(); }
  Task<Result<>> reserve(std::uint64_t offset, std::uint64_t length) override {
    return file_->reserve(offset, length);
  }
  Task<Result<>> discard(std::uint64_t offset, std::uint64_t length) override {
    return file_->discard(offset, length);
  }
  Task<Result<>> grow(std::uint64_t size) override { return file_->grow(size); }

 private:
  std::unique_ptr<Device> file_;
  std::shared_ptr<Slot> slot_;
};

std::unique_ptr<Device> ControlListeners::listen_for(std::unique_ptr<Device> device, int file) {
  auto slot = std::make_shared<Slot>();
  slot->file = file;
  const std::string identity = file < 0 ? identity_of(device->name()) : identity_of(file);
  if (Result<std::unique_ptr<Listener>> listener = open_control_socket(ring_, identity)) {
    slot->waiting = std::move(*listener);
  } else {
    report_(Severity::warning,
            fmt::format("commands will need this server's URI in place of {}: {}",
                        quote_path(device->name()), listener.error().message));
  }
  if (server_ != nullptr) slot->hand_to(*server_);
  std::erase_if(slots_, [](const std::weak_ptr<Slot>& old) { return old.expired(); });
  slots_.push_back(slot);
  return std::make_unique<ListeningDevice>(std::move(device), std::move(slot));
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
