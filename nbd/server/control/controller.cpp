#include "nbd/server/control/controller.h"

#include <algorithm>
#include <array>

#include "nbd/protocol/control/descriptions.h"
#include "nbd/server/control/handlers.h"

namespace varve {
namespace {

struct Route {
  std::string_view command;
  Reply (*handle)(Job&);
};

constexpr auto kRoutes = std::to_array<Route>({
    {"create", handle_create},
    {"clone", handle_clone},
    {"resize", handle_resize},
    {"remove", handle_remove},
    {"set", handle_set},
    {"commit", handle_commit},
    {"flush", handle_flush},
    {"abort", handle_abort},
    {"rollback", handle_rollback},
    {"slip", handle_slip},
    {"drop", handle_drop},
    {"list", handle_list},
    {"stat", handle_stat},
    {"traffic", handle_traffic},
    {"diff", handle_diff},
    {"check", handle_check},
    {"scrub", handle_scrub},
    {"mirror attach", handle_mirror_attach},
    {"mirror detach", handle_mirror_detach},
    {"history", handle_history},
    {"await", handle_await},
    {"members", handle_members},
    {"delta", handle_delta},
    {"hold", handle_hold},
    {"lease take", handle_lease_take},
    {"lease shape", handle_lease_shape},
    {"lease remove", handle_lease_remove},
    {"lease remember", handle_lease_remember},
    {"lease commit", handle_lease_commit},
    {"group state", handle_group_state},
    {"group claim", handle_group_claim},
    {"group watch", handle_group_watch},
    {"group release", handle_group_release},
    {"group begin", handle_group_begin},
    {"group resume", handle_group_resume},
    {"group seal", handle_group_seal},
    {"group decide", handle_group_decide},
    {"group cancel", handle_group_cancel},
    {"group settle", handle_group_settle},
});

Reply dispatch(Job& job) {
  const std::string command = job.request.text("command");
  const auto* route = std::ranges::find(kRoutes, command, &Route::command);
  if (route == kRoutes.end()) {
    co_return fail(Errc::unsupported,
                   "the server has no command {}; use the same release of varve as the server",
                   quote(command));
  }
  co_return co_await route->handle(job);
}

}  // namespace

Controller::Controller(Executor& executor, Store& store, Scheduler& scheduler,
                       ControllerOptions options)
    : executor_(executor), store_(store), scheduler_(scheduler), options_(std::move(options)) {}

Task<std::string> Controller::execute(std::string request, Caller caller) {
  Result<Request> parsed = Request::parse(request);
  if (!parsed) co_return json_text(describe(parsed.error()));
  Job job{executor_, store_, scheduler_, options_, instance_, caller, std::move(*parsed)};
  const Result<Json> reply = co_await dispatch(job);
  if (!reply) co_return json_text(describe(reply.error()));
  co_return json_text(*reply);
}

}  // namespace varve
