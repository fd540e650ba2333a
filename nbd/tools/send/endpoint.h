// One of the two stores of a send. Every failure says which. Calls block.
#pragma once

#include "nbd/protocol/control/send_messages.h"
#include "nbd/tools/send/history.h"
#include "nbd/tools/session/session.h"

namespace varve {

/// Asks for no snapshot but the HCE.
inline constexpr Epoch kNewest{~std::uint64_t{}};

class Endpoint {
 public:
  enum class Role : std::uint8_t { source, destination };

  /// A store without a server is opened at the first call, and is this process's until the end.
  /// A source that cannot be opened for writing is only read.
  Endpoint(Role role, const std::string& store, Need need, EventSink report)
      : role_(role),
        store_(store),
        session_(std::make_unique<Session>(store, need)),
        may_fall_back_(role == Role::source && need == Need::write_chunks),
        report_(std::move(report)) {}
  Endpoint(const Endpoint&) = delete;
  Endpoint& operator=(const Endpoint&) = delete;
  ~Endpoint();

  template <typename Request, typename Reply = typename Request::Reply>
  [[nodiscard]] Result<Reply> call(const Request& request) {
    Result<Reply> reply = session_->call<Request, Reply>(request);
    if (std::exchange(may_fall_back_, false) && !reply && reply.error().code != Errc::busy &&
        reply.error().code != Errc::closed) {
      session_ = std::make_unique<Session>(store_, Need::read_chunks);
      reply = session_->call<Request, Reply>(request);
    }
    if (!reply) return Failure(with_context(reply.error()));
    return reply;
  }
  /// The HCE, and the snapshots from `from` on. A destination may lack the shard, and is refused if
  /// it has uncommitted changes.
  [[nodiscard]] Result<HistoryReply> history(const std::string& shard, Epoch from);
  /// The same, but a destination is treated like a source.
  [[nodiscard]] Result<HistoryReply> snapshots(const std::string& shard, Epoch from);
  /// A server of the first release can answer only for one shard, and gives it no id.
  [[nodiscard]] Result<SurveyReply> survey(const SurveyRequest& request);
  [[nodiscard]] Result<ChunkClient> open(const ExportName& name);

  /// Adds the role to a failure of one of this store's ChunkClients.
  [[nodiscard]] Error with_context(Error error) const;
  /// Of the requests and replies of call().
  [[nodiscard]] std::uint64_t control_bytes() const { return session_->control_bytes(); }

 private:
  [[nodiscard]] Result<HistoryReply> read_history(HistoryRequest request);

  Role role_;
  bool lacks_survey_ = false;
  std::string store_;
  std::unique_ptr<Session> session_;
  bool may_fall_back_;
  EventSink report_;
};

}  // namespace varve
