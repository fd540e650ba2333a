// Stands between the clients and a server's Unix socket, so that a test can stop them at one step.
#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <thread>
#include <vector>

#include "tests/support/descriptor.h"

namespace varve::test {

struct Trap {
  /// Text in a client's request.
  std::string step;
  /// Lets the server carry the request out, and holds back the answer instead.
  bool holds_reply = false;
  /// How many such requests pass first.
  int skips = 0;
};

class Relay {
 public:
  Relay(std::string socket, std::string server_socket);
  Relay(const Relay&) = delete;
  Relay& operator=(const Relay&) = delete;
  ~Relay();

  [[nodiscard]] const std::string& socket() const { return socket_; }
  void set(Trap trap);
  [[nodiscard]] bool has_sprung();
  /// Drops what the trap holds, and hangs up on both ends of that connection.
  void release();
  /// Gives the server the request that the trap holds, and waits until it answers or hangs up.
  void deliver_late();
  /// From now on, spoils these bytes wherever they pass, in both directions.
  void garble(std::string text);
  /// Ends every connection, and takes no new one while `is_cut`.
  void cut_off(bool is_cut) { is_cut_ = is_cut; }

 private:
  void accept_clients();
  void pass_on(int accepted);
  /// The trap, if this request is the one.
  [[nodiscard]] std::optional<Trap> match(std::string_view request);
  void spoil(std::span<char> bytes);
  /// Holds `bytes` back from `server` until the trap is released.
  void spring(const Descriptor& server, std::string_view bytes);

  std::string socket_;
  std::string server_socket_;
  Descriptor listener_;
  std::mutex mutex_;
  std::condition_variable released_;
  std::optional<Trap> trap_;
  std::string garbled_;
  bool has_sprung_ = false;
  bool must_deliver_ = false;
  std::atomic<bool> is_cut_ = false;
  std::thread acceptor_;
};

}  // namespace varve::test
