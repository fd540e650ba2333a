// Reads a server's access rules, keys and certificates when it starts, and again at each SIGHUP.
#pragma once

#include "iouring/stop_signal.h"
#include "nbd/server/server.h"

namespace varve {

/// Each is empty if it was not given. There are no certificates if there are keys.
struct AdmittanceFiles {
  std::string access;
  std::string keys;
  std::string certificates;

  [[nodiscard]] bool has_any() const { return !(access + keys + certificates).empty(); }
};

class Reloader {
 public:
  Reloader(Ring& ring, AdmittanceFiles files, EventSink report)
      : ring_(ring), files_(std::move(files)), report_(std::move(report)), running_(ring) {}

  /// Call before other threads start. If there are files, it blocks SIGHUP for good.
  [[nodiscard]] Result<> load();
  [[nodiscard]] const Admittance& current() const { return current_; }

  void start(Server& server);
  Task<> stop();

 private:
  /// Keeps the old rules, or the old credentials, where the new ones are faulty.
  [[nodiscard]] std::vector<Error> read_into(Admittance& admittance) const;
  Task<> reload_at_each_signal(Server& server);

  Ring& ring_;
  AdmittanceFiles files_;
  EventSink report_;
  Admittance current_;
  std::unique_ptr<StopSignal> hang_ups_;
  TaskGroup running_;
};

}  // namespace varve
