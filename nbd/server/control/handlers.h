// The control commands of a server. A handler takes a typed request, and gives its typed reply.
#pragma once

#include "nbd/server/control/concealment.h"
#include "nbd/server/control/controller.h"
#include "store/store.h"

namespace varve {

struct Job {
  Executor& executor;
  /// It acts for the caller.
  Store store;
  Scheduler& scheduler;
  const ControllerOptions& options;
  /// Tells this opening of the store from any other, also of a copy.
  std::uint64_t instance;
  const Caller& caller;

  [[nodiscard]] Guard guard() const { return {store, caller.rights}; }
};

template <typename Reply = NoFields>
using Answer = Task<Result<Reply>>;

/// Leads from the name of a command to its handler.
struct Handler {
  /// The type of the request says which command `handle` serves.
  template <typename Request>
  Handler(Answer<typename Request::Reply> (*handle)(Job&, const Request&))
      : command(Request::kCommand),
        run([handle](Job& job, JsonCodec& codec) { return read_and_answer(handle, job, codec); }) {}

  std::string_view command;
  std::function<Answer<std::string>(Job&, JsonCodec&)> run;

 private:
  template <typename Request, typename Reply>
  static Answer<std::string> read_and_answer(Answer<Reply> (*handle)(Job&, const Request&),
                                             Job& job, JsonCodec& codec) {
    const Result<Request> request = codec.read<Request>();
    VARVE_CO_TRY(request);
    VARVE_CO_TRY(permit(job.guard(), *request));
    Result<Reply> reply = co_await handle(job, *request);
    if (reply && !job.guard().sees_all()) conceal(job.guard(), *reply);
    co_return std::move(reply).map(encode_reply<Reply>);
  }
};

// Each is at the end of the file of the same name.
[[nodiscard]] std::vector<Handler> volume_handlers();
[[nodiscard]] std::vector<Handler> epoch_handlers();
[[nodiscard]] std::vector<Handler> query_handlers();
[[nodiscard]] std::vector<Handler> media_handlers();
[[nodiscard]] std::vector<Handler> send_handlers();
[[nodiscard]] std::vector<Handler> group_handlers();

/// Of every handler.
[[nodiscard]] std::vector<std::string_view> control_commands();

/// Fills in what the volumes use, and the load on those that have I/O limits.
Task<> measure(Job& job, std::span<VolumeInfo> volumes);
[[nodiscard]] ShardEpochs epochs_of(const ShardInfo& shard);

}  // namespace varve
