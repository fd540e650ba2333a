#include "nbd/server/control/controller.h"

#include "nbd/server/control/handlers.h"

namespace varve {
namespace {

const Handler* find_handler(std::string_view command) {
  static const std::array families{volume_handlers(), epoch_handlers(), query_handlers(),
                                   media_handlers(),  send_handlers(),  group_handlers()};
  for (const std::vector<Handler>& family : families) {
    const auto found = std::ranges::find(family, command, &Handler::command);
    if (found != family.end()) return &*found;
  }
  return nullptr;
}

Answer<std::string> dispatch(Job& job, std::string_view request) {
  JsonCodec codec(JsonCodec::Kind::request, request);
  const Result<std::string> command = codec.read_command();
  VARVE_CO_TRY(command);
  if (const Handler* handler = find_handler(*command)) co_return co_await handler->run(job, codec);
  co_return fail(Errc::unsupported,
                 "the server has no command {}; use the same release of varve as the server",
                 quote(*command));
}

}  // namespace

Task<std::string> Controller::execute(std::string request, Caller caller) {
  Job job{executor_, store_.acting_for(caller.actor), scheduler_, options_, instance_, caller};
  Result<std::string> reply = co_await dispatch(job, request);
  co_return reply ? std::move(*reply) : encode_reply(reply.error());
}

}  // namespace varve
