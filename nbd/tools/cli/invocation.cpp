#include "nbd/tools/cli/invocation.h"

#include "nbd/tools/cli/console.h"

namespace varve {

Session& Invocation::session() {
  if (!open_session) open_session = std::make_unique<Session>(store, command->need);
  return *open_session;
}

Result<> Invocation::finish(const std::string& output) {
  if (open_session) {
    for (const std::string& warning : open_session->finish()) say_event(Severity::warning, warning);
  }
  has_printed = true;
  print_text(output);
  return flush_printed();
}

Failure Invocation::fail_with(ExitStatus status, Error error) {
  failure_status = status;
  return Failure(std::move(error));
}

}  // namespace varve
