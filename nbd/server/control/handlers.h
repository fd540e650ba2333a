// The control commands. Each reads its fields from the request, acts, and describes the result.
#pragma once

#include "nbd/protocol/control/request.h"
#include "nbd/server/control/controller.h"
#include "store/store.h"

namespace varve {

struct Job {
  Executor& executor;
  Store& store;
  Scheduler& scheduler;
  const ControllerOptions& options;
  /// Tells this opening of the store from any other, also of a copy.
  std::uint64_t instance;
  const Caller& caller;
  Request request;
};

using Reply = Task<Result<Json>>;

// volume_handlers.cpp
Reply handle_create(Job& job);
Reply handle_clone(Job& job);
Reply handle_resize(Job& job);
Reply handle_remove(Job& job);
Reply handle_set(Job& job);

// epoch_handlers.cpp
Reply handle_commit(Job& job);
Reply handle_flush(Job& job);
Reply handle_abort(Job& job);
Reply handle_rollback(Job& job);
Reply handle_slip(Job& job);
Reply handle_drop(Job& job);

// query_handlers.cpp
Reply handle_list(Job& job);
Reply handle_stat(Job& job);
Reply handle_traffic(Job& job);
Reply handle_diff(Job& job);

// media_handlers.cpp
Reply handle_check(Job& job);
Reply handle_scrub(Job& job);
Reply handle_mirror_attach(Job& job);
Reply handle_mirror_detach(Job& job);

// send_handlers.cpp
Reply handle_history(Job& job);
Reply handle_await(Job& job);
Reply handle_members(Job& job);
Reply handle_delta(Job& job);
Reply handle_hold(Job& job);
Reply handle_lease_take(Job& job);
Reply handle_lease_shape(Job& job);
Reply handle_lease_remove(Job& job);
Reply handle_lease_remember(Job& job);
Reply handle_lease_commit(Job& job);

// group_handlers.cpp
Reply handle_group_state(Job& job);
Reply handle_group_claim(Job& job);
Reply handle_group_watch(Job& job);
Reply handle_group_release(Job& job);
Reply handle_group_begin(Job& job);
Reply handle_group_resume(Job& job);
Reply handle_group_seal(Job& job);
Reply handle_group_decide(Job& job);
Reply handle_group_cancel(Job& job);
Reply handle_group_settle(Job& job);

}  // namespace varve
