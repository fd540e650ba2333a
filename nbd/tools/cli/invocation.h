// One run of the program: what the command line asks for, the way to the store, and the outcome.
// A run prints at most one JSON object and at most one error.
#pragma once

#include "nbd/tools/cli/commands.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/session/session.h"

namespace varve {

enum class ExitStatus : std::uint8_t {
  done = 0,
  failed = 1,
  wrong_usage = 2,
  damaged = 3,
  mount_failed = 32,  ///< As mount(8) expects of its helpers.
};

struct Invocation {
  /// Null if all that is asked for is `text`: help or the version.
  const CommandSpec* command = nullptr;
  std::string text;
  std::string store;
  /// The instance of the service by whose name the store was given, or empty.
  std::string instance;
  /// mount(8) or umount(8) has run the program, so it prints nothing but errors.
  bool is_quiet = false;
  std::any request;
  bool as_json = false;
  /// --yes was given.
  bool is_confirmed = false;
  /// --dry-run was given, so the store is opened as for a query.
  bool is_dry_run = false;
  /// Standard output has been used, so an error must not add a JSON object to it.
  bool has_printed = false;
  /// How the program exits if the command fails.
  ExitStatus failure_status = ExitStatus::failed;

  /// Opens the store as the command needs it, at the first call.
  [[nodiscard]] Session& session() {
    const Need need = is_dry_run ? Need::query : command->need;
    if (!open_session) open_session = std::make_unique<Session>(store, need);
    return *open_session;
  }

  /// Closes the store, shows its warnings, and prints the last of the output.
  [[nodiscard]] Result<> finish(const std::string& output) {
    if (open_session) {
      for (const std::string& warning : open_session->finish())
        say_event(Severity::warning, warning);
    }
    has_printed = true;
    if (!is_quiet) print_text(output);
    return flush_printed();
  }

  /// Finishes with `reply` as JSON, or else with the `lines` for people.
  template <typename Reply>
  [[nodiscard]] Result<> print(const Reply& reply, const std::string& lines) {
    return finish(as_json ? encode_reply(reply) + '\n' : lines);
  }
  [[nodiscard]] Failure fail_with(ExitStatus status, Error error) {
    failure_status = status;
    return Failure(std::move(error));
  }

  std::unique_ptr<Session> open_session;
};

}  // namespace varve
