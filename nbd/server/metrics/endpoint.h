// Answers `GET /metrics` over HTTP, one request on each connection.
//
// It runs on the server's loop, so it needs no lock and no thread, and an idle server stays idle.
#pragma once

#include <functional>
#include <list>
#include <memory>
#include <string>

#include "iouring/listener.h"
#include "iouring/mutex.h"
#include "iouring/task_group.h"

namespace varve {

class MetricsEndpoint {
 public:
  static constexpr std::size_t kMaxConnections = 16;
  static constexpr std::size_t kMaxRequestBytes = 8 * kKiB;
  static constexpr std::chrono::seconds kConnectionTime{10};

  /// Calls of `page` do not overlap.
  MetricsEndpoint(Executor& executor, std::function<Task<std::string>()> page)
      : executor_(executor), page_(std::move(page)), rendering_(executor), tasks_(executor) {}

  void listen(std::unique_ptr<Listener> listener);
  /// Must have returned before this object goes.
  Task<> stop();

 private:
  Task<> accept_from(Listener& listener);
  Task<> serve(std::unique_ptr<ByteStream> stream);
  Task<Result<>> exchange(ByteStream& stream);
  Task<std::string> response_to(std::string head);

  Executor& executor_;
  std::function<Task<std::string>()> page_;
  Mutex rendering_;
  std::vector<std::unique_ptr<Listener>> listeners_;
  std::list<ByteStream*> streams_;
  TaskGroup tasks_;
};

}  // namespace varve
