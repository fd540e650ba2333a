// Carries out control requests on a store. A server hands it what arrives on the control export,
// and a command that finds no server calls it directly, so both behave the same.
//
// A request is a JSON object with a "command". A reply is the command's result, or "error" and
// "code". nbd/protocol/control declares both.
#pragma once

#include <functional>
#include <string>

#include "nbd/server/options.h"
#include "nbd/server/traffic.h"
#include "store/schedule/scheduler.h"

namespace varve {

struct ControllerOptions {
  /// How long `stat` waits for its figures to become exact. Zero for a store that was not started.
  Duration await_idle_timeout = std::chrono::seconds(5);
  /// Makes a mirror at a path, over other contents only if forced. Left empty, that is refused.
  std::function<Task<Result<>>(Store& store, std::string path, bool force)> attach_mirror;
  /// Left empty by a command that has opened the store itself.
  std::function<Activity()> activity;
  std::function<const Traffic&()> traffic;
  /// Called when a volume has got another name.
  std::function<void()> on_rename = [] {};
  /// Turns any path to a half into the one that the store knows it by.
  std::function<std::string(std::string)> name_of_half = [](std::string path) { return path; };
};

class Controller {
 public:
  Controller(Executor& executor, Store& store, Scheduler& scheduler, ControllerOptions options)
      : executor_(executor), store_(store), scheduler_(scheduler), options_(std::move(options)) {}

  /// Takes any bytes, and always gives one JSON object. Calls may overlap.
  Task<std::string> execute(std::string request, Caller caller);

 private:
  Executor& executor_;
  Store& store_;
  Scheduler& scheduler_;
  ControllerOptions options_;
  std::uint64_t instance_ = executor_.random();
};

}  // namespace varve
