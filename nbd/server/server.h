// The NBD server: accepts clients, and serves each a Disk of one Store or the control export.
//
//   Server server(*ring, *store, options);
//   server.listen(std::move(listener));
//   co_await stop_signal->wait();
//   co_await server.stop();
//   co_await store->close();
#pragma once

#include <list>
#include <memory>
#include <vector>

#include "iouring/listener.h"
#include "iouring/task_group.h"
#include "nbd/server/budget.h"
#include "nbd/server/options.h"
#include "nbd/server/traffic.h"
#include "nbd/server/write_order.h"
#include "store/store.h"

namespace varve {

class Connection;

class Server {
 public:
  Server(Executor& executor, Store& store, ServerOptions options);
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  /// If there ever was a listener or a client, stop() must have returned.
  ~Server();

  /// Serves everyone who connects. Whether the address is safe to serve on is the caller's choice.
  void listen(std::unique_ptr<Listener> listener, Access access = Access::everyone);
  /// Serves one client, and returns when it has gone.
  Task<> serve(std::unique_ptr<ByteStream> stream, Access access = Access::everyone);

  /// Takes new rules and credentials, and disconnects whoever they would not have let in. TLS can
  /// be neither added nor taken away.
  void readmit(Admittance admittance);
  /// Call after a rename, which can take a volume out of a rule's pattern.
  void enforce_rights();
  void count_failed_reload() { ++failed_reloads_; }

  [[nodiscard]] Activity activity() const;
  [[nodiscard]] const Traffic& traffic() const { return traffic_; }
  /// Returns when a connection ends and leaves no other, or when the server stops.
  Task<> await_no_clients();

  /// Takes no more clients, answers the requests that have arrived, and closes every Disk. A client
  /// that stalls is cut off after `stop_time`. Durability is left to Store::close().
  Task<> stop();

 private:
  /// The clients that count against one limit.
  struct Places {
    std::size_t limit = 0;
    std::size_t used = 0;
  };

  Task<> accept_from(Listener& listener, Access access);
  /// Takes what the connections need, beyond what every server may use, from the caches of the
  /// store.
  void borrow_memory();
  /// Says something that clients can cause at will, but not so often as to flood the log.
  void warn(const std::string& text);

  Executor& executor_;
  Store& store_;
  ServerOptions options_;
  Budget budget_;
  WriteOrder write_order_;
  std::vector<std::unique_ptr<Listener>> listeners_;
  std::list<Connection*> connections_;
  Traffic traffic_;
  std::uint64_t expelled_ = 0;
  std::uint64_t failed_reloads_ = 0;
  Places clients_;
  Places controllers_;
  Places unauthorized_;
  TaskGroup tasks_;
  Signal connection_ended_;
  bool stopping_ = false;
  Instant warnings_since_;
  std::size_t warnings_ = 0;
};

}  // namespace varve
