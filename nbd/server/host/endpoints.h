// The addresses that a server listens on for one purpose.
//
// At boot an address or a name can come after the server. Under a service manager the server
// therefore begins with those that are there, and takes up each of the others when it comes.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "iouring/listener.h"
#include "iouring/task_group.h"
#include "store/api/options.h"

namespace varve {

/// One `--unix`, `--listen` or `--metrics`.
struct ListenPlan {
  std::string text;
  std::uint16_t default_port = 0;
  /// The refusal, if other hosts must not reach it.
  Result<> if_public;
  /// What it stands for. It is enough if this host has one of them. Empty until it is looked up.
  std::vector<Address> choices;

  /// Blocks. Errc::not_found means that the name is unknown, for now or for good.
  [[nodiscard]] Result<> look_up();
};

[[nodiscard]] Failure open_to_all(const std::string& address);

class Endpoints {
 public:
  using Taker = std::function<void(std::unique_ptr<Listener>)>;

  Endpoints(Ring& ring, EventSink report)
      : ring_(ring), report_(std::move(report)), stop_requested_(ring), retries_(ring) {}

  [[nodiscard]] Result<> open(std::vector<ListenPlan> plans);
  /// Takes sockets that listen already.
  [[nodiscard]] Result<> adopt(std::vector<Descriptor> sockets, bool may_be_public);
  /// Gives `take` the listeners and returns their addresses. Late ones follow until stop().
  [[nodiscard]] std::vector<Address> hand_over(Taker take);
  Task<> stop();

 private:
  /// Leaves in the plan the choices that this host lacks. Errc::unsupported if it lacks them all.
  [[nodiscard]] Result<> bind(ListenPlan& plan);
  [[nodiscard]] std::vector<Address> pass_on();
  Task<> retry(ListenPlan plan);

  Ring& ring_;
  EventSink report_;
  Taker take_;
  std::vector<std::unique_ptr<Listener>> bound_;
  std::vector<ListenPlan> late_;
  bool is_stopping_ = false;
  Signal stop_requested_;
  TaskGroup retries_;
};

}  // namespace varve
