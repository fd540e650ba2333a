// A command's way to its store: through the server that has it open, or else in this process.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "nbd/client/chunk_client.h"
#include "nbd/client/control_client.h"
#include "nbd/protocol/control/query_messages.h"
#include "nbd/tools/session/private_server.h"

namespace varve {

/// What a command needs of the store when no server has it.
enum class Need : std::uint8_t {
  none,     ///< It takes no STORE.
  own,      ///< It opens the store itself.
  inspect,  ///< Never writes.
  query,    ///< Writes only if that is what makes the answer exact, and if it may.
  change,
  reclaim,       ///< Changes the store, and then waits until freed space is back.
  read_chunks,   ///< Never writes, and serves itself the store from a thread.
  write_chunks,  ///< Changes the store, and serves it to itself from a thread.
};

class Session {
 public:
  using OnProgress = std::function<void(const std::string&)>;

  /// `store` is a path or a server's URI. Nothing is opened yet.
  Session(std::string store, Need need) : store_(std::move(store)), need_(need) {}
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  ~Session();

  /// Waits up to a minute while another command has the store, or a server starts or stops. A reply
  /// that is an error becomes a failure. If the reply has several forms, name the one to expect.
  template <typename Request, typename Reply = typename Request::Reply>
  [[nodiscard]] Result<Reply> call(
      const Request& request, const OnProgress& on_progress = [](const std::string& /*text*/) {}) {
    return exchange(encode_request(request), on_progress).and_then(decode_reply<Reply>);
  }
  /// Joins the pages of the `stat` of a volume or a shard.
  [[nodiscard]] Result<TimelineStat> read_timeline(const StatRequest& request);
  /// Of all requests and replies so far, with their framing.
  [[nodiscard]] std::uint64_t control_bytes() const { return control_bytes_; }
  /// Before the first call: the command gives up this half of a mirror, so it may have diverged.
  void give_up_half(const std::string& path) { unwanted_half_ = path; }

  /// Before the first call: the URI is that of a member of a group, so it may name a volume.
  void ignore_named_export() { may_name_export_ = true; }

  /// The chunks of `disk`, `disk@7` or `disk+9`, on a connection of their own. Only for
  /// Need::read_chunks and Need::write_chunks. With a URI, this needs no right to control.
  [[nodiscard]] Result<ChunkClient> open_chunks(const std::string& export_name);

  /// Closes the store. Returns what it warned of while this process had it.
  [[nodiscard]] std::vector<std::string> finish();
  /// Like finish(), but for a command that has failed, so it waits for no background work.
  [[nodiscard]] std::vector<std::string> abandon();

 private:
  [[nodiscard]] Result<std::string> exchange(const std::string& request,
                                             const OnProgress& on_progress);
  [[nodiscard]] Result<> deliver(const std::string& request);
  [[nodiscard]] Result<> reach();
  /// Empty if no server has the store, and this command does not serve it to itself.
  [[nodiscard]] Result<Descriptor> connect_by_path();
  [[nodiscard]] Result<> open_here();
  [[nodiscard]] Result<> open_as(LocalStore::Mode mode);

  std::string store_;
  Need need_;
  std::string unwanted_half_;
  bool may_name_export_ = false;
  std::uint64_t control_bytes_ = 0;
  std::unique_ptr<PrivateServer> private_server_;
  std::optional<ControlClient> server_;
  std::unique_ptr<Ring> ring_;
  std::unique_ptr<LocalStore> local_;
  std::vector<std::string> warnings_;
};

}  // namespace varve
