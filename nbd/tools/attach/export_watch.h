// An attached device's connections to its server: the sockets that the kernel gets, and one more
// that follows the state of the export. Calls block.
#pragma once

#include <vector>

#include "nbd/client/handle.h"
#include "nbd/protocol/wire/watch.h"

namespace varve {

/// Fails unless an export that was `before` is, as it is `now`, the same for the device: with all
/// the writes that were acknowledged, if the device `writes`.
[[nodiscard]] Result<> check_continues(const wire::ExportState& before,
                                       const wire::ExportState& now, bool writes);

/// `store` is a path or a server's URI. A server that cannot be reached gives Errc::closed.
class ExportWatch {
 public:
  [[nodiscard]] static Result<ExportWatch> open(const std::string& store, const std::string& name);

  /// With an epoch in the place of `hce`, and the volume in that of the empty name.
  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] const wire::ExportState& state() const { return state_; }

  /// True if no relay or tunnel stands between, so that the server sees a hang-up at once.
  [[nodiscard]] bool is_direct() const;
  /// Makes the server end the connections of this writer. False if it is too old to know writers.
  [[nodiscard]] Result<bool> fence(const std::string& writer_id) const;
  /// Sockets that are past their handshakes, with the very server that state() is from.
  /// `writer_id` may be empty.
  [[nodiscard]] Result<std::vector<Descriptor>> open_sockets(std::size_t count,
                                                             const std::string& writer_id,
                                                             bool writes);
  /// Of the latest sockets.
  [[nodiscard]] std::uint16_t export_flags() const { return export_flags_; }

  /// Call it after open_sockets(). When event_descriptor() is readable then, call take_update().
  void request_update() { start_reading(wire::kWatchUpdateOffset); }
  [[nodiscard]] int event_descriptor() const;
  [[nodiscard]] Result<> take_update();

 private:
  ExportWatch(std::string store, NbdHandle handle)
      : store_(std::move(store)), handle_(std::move(handle)) {}
  void start_reading(std::uint64_t offset);
  [[nodiscard]] Result<> finish_reading();

  std::string store_;
  std::string name_;
  /// With the volume's id, if it was opened so. A rename cannot redirect that.
  std::string address_;
  wire::ExportState state_;
  std::uint16_t export_flags_ = 0;
  /// Before the handle, which may still point to it.
  wire::Message buffer_ = wire::Message(wire::kWatchBytes);
  std::int64_t request_ = -1;
  NbdHandle handle_;
};

}  // namespace varve
