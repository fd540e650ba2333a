// The varve program.

#include <algorithm>

#include "nbd/server/host/unit_settings.h"
#include "nbd/tools/cli/command_line.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/mount_helper.h"
#include "nbd/tools/process/interruption.h"
#include "store/api/upgrade_notice.h"

namespace varve {
namespace {

Result<> parse_and_run(std::span<const std::string> arguments, Invocation& invocation) {
  const Result<> parsed = parse_command_line(arguments, invocation);
  if (!parsed) return invocation.fail_with(ExitStatus::wrong_usage, parsed.error());
  VARVE_TRY(occupy_standard_descriptors());
  if (invocation.command == nullptr) return invocation.finish(invocation.text);
  // A command that can make a store takes its path as it is.
  if (const Need need = invocation.command->need; need != Need::none && need != Need::own) {
    const std::string given = invocation.store;
    VARVE_TRY(resolve_instance(invocation.store));
    if (invocation.store != given) invocation.instance = given;
  }
  return invocation.command->run(invocation);
}

/// A failure is told in one line, without the store's warnings. An upgrade is the exception,
/// because it cannot be undone.
void close_after_failure(Invocation& invocation) {
  const std::unique_ptr<Session> session = std::move(invocation.open_session);
  if (!session) return;
  for (const std::string& warning : session->abandon()) {
    if (warning.starts_with(kUpgradeNotice)) say_event(Severity::warning, warning);
  }
}

ExitStatus run_program(std::span<const std::string> arguments, bool is_quiet) {
  Invocation invocation{.is_quiet = is_quiet};
  const Result<> outcome = parse_and_run(arguments, invocation);
  if (outcome) return ExitStatus::done;
  if (invocation.as_json && !invocation.has_printed)
    print_text(encode_reply(outcome.error()) + '\n');
  say(outcome.error().message);
  close_after_failure(invocation);
  std::ignore = flush_printed();
  end_if_interrupted();
  return invocation.failure_status;
}

ExitStatus run_as(std::string_view program, std::span<const std::string> arguments) {
  if (!is_mount_helper(program)) return run_program(arguments, /*is_quiet=*/false);
  const Result<std::vector<std::string>> words = translate_helper_call(program, arguments);
  if (!words) say(words.error().message);
  const bool is_done =
      words && (words->empty() || run_program(*words, /*is_quiet=*/true) == ExitStatus::done);
  return is_done ? ExitStatus::done : ExitStatus::mount_failed;
}

}  // namespace
}  // namespace varve

int main(int argc, char** argv) {
  const std::vector<std::string> arguments(argv + std::min(argc, 1), argv + argc);
  return static_cast<int>(varve::run_as(argc > 0 ? *argv : "", arguments));
}
