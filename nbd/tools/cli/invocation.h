// One run of the program: what the command line asks for, the way to the store, and the outcome.
// A run prints at most one JSON object and at most one error.
#pragma once

#include "nbd/tools/cli/commands.h"
#include "nbd/tools/cli/program.h"
#include "nbd/tools/session/session.h"

namespace varve {

struct Invocation {
  /// Null if all that is asked for is `text`: help or the version.
  const CommandSpec* command = nullptr;
  std::string text;
  std::string store;
  std::any request;
  bool as_json = false;
  /// --yes was given.
  bool is_confirmed = false;
  /// Standard output has been used, so an error must not add a JSON object to it.
  bool has_printed = false;
  /// How the program exits if the command fails.
  ExitStatus failure_status = ExitStatus::failed;

  /// Opens the store as the command needs it, at the first call.
  [[nodiscard]] Session& session();
  /// Lets go of the store, shows its warnings, and prints the last of the output.
  [[nodiscard]] Result<> finish(const std::string& output);
  /// Finishes with `reply` as JSON, or else with the `lines` for people.
  template <typename Reply>
  [[nodiscard]] Result<> print(const Reply& reply, const std::string& lines) {
    return finish(as_json ? encode_reply(reply) + '\n' : lines);
  }
  [[nodiscard]] Failure fail_with(ExitStatus status, Error error);

  std::unique_ptr<Session> open_session;
};

}  // namespace varve
