// The control export: carries requests to the handler and its messages back, as
// nbd/protocol/wire/control.h describes.
#pragma once

#include <optional>
#include <string>

#include "iouring/task_group.h"
#include "nbd/protocol/wire/control.h"
#include "nbd/server/export.h"
#include "nbd/server/options.h"

namespace varve {

/// Whether the control export is open to this peer.
[[nodiscard]] bool may_control(const ServerOptions& options, const Peer& peer, const User& user);

class ControlExport final : public Export {
 public:
  ControlExport(Executor& executor, const ServerOptions& options, const Peer& peer,
                const User& user)
      : options_(options),
        user_(user),
        actor_(actor_of(user, peer)),
        calls_(executor),
        has_update_(executor) {}

  [[nodiscard]] wire::ExportProperties properties() const override {
    return {wire::kControlReadBytes, wire::export_flag::kHasFlags};
  }
  [[nodiscard]] std::string canonical_name() const override {
    return std::string(wire::kControlExport);
  }
  Task<Result<>> read(std::uint64_t offset, MutableBytes into) override;
  [[nodiscard]] std::size_t unpadded_size(Bytes frame) const override;
  Task<Result<>> write(std::uint64_t offset, Bytes data) override;

  [[nodiscard]] bool is_mid_call() const override { return mid_call_; }
  void on_server_stop() override { cancelled_ = true; }
  Task<> finish() override;

 private:
  /// A message of which the client has read the first `sent` bytes.
  struct Outgoing {
    wire::ControlFrame::Kind kind{};
    std::string text;
    std::size_t sent = 0;
  };

  Task<> call_handler(std::string request);
  void write_frame(Outgoing& message, MutableBytes into);

  const ServerOptions& options_;
  User user_;
  Actor actor_;
  TaskGroup calls_;
  Signal has_update_;
  std::optional<std::string> progress_;
  std::optional<std::string> reply_;
  std::optional<Outgoing> outgoing_;
  std::shared_ptr<void> kept_;
  bool mid_call_ = false;
  bool reading_ = false;
  bool cancelled_ = false;
};

}  // namespace varve
