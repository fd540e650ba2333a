#include "nbd/server/control/controller.h"

#include "nbd/server/control/handlers.h"

namespace varve {
namespace {

const std::map<std::string_view, Handler>& all_handlers() {
  static const auto handlers = [] {
    std::map<std::string_view, Handler> all;
    for (const std::vector<Handler>& family :
         {volume_handlers(), epoch_handlers(), query_handlers(), media_handlers(), send_handlers(),
          group_handlers()}) {
      for (const Handler& handler : family) all.emplace(handler.command, handler);
    }
    return all;
  }();
  return handlers;
}

Answer<std::string> dispatch(Job& job, std::string_view request) {
  JsonCodec codec(JsonCodec::Kind::request, request);
  const Result<std::string> command = codec.read_command();
  VARVE_CO_TRY(command);
  const auto handler = all_handlers().find(*command);
  if (handler != all_handlers().end()) co_return co_await handler->second.run(job, codec);
  co_return fail(Errc::unsupported,
                 "the server has no command {}; use the same release of varve as the server",
                 quote(*command));
}

}  // namespace

std::vector<std::string_view> control_commands() {
  std::vector<std::string_view> commands;
  for (const auto& [command, handler] : all_handlers()) commands.push_back(command);
  return commands;
}

Task<std::string> Controller::execute(std::string request, Caller caller) {
  Job job{executor_, store_.acting_for(caller.actor), scheduler_, options_, instance_, caller};
  Result<std::string> reply = co_await dispatch(job, request);
  co_return reply ? std::move(*reply) : encode_reply(job.guard().redacted(reply.error(), request));
}

}  // namespace varve
