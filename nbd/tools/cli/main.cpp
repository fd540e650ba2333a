// The varve program.

#include <algorithm>

#include "nbd/tools/cli/command_line.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/process/interruption.h"

namespace varve {
namespace {

Result<> parse_and_run(std::span<const std::string> arguments, Invocation& invocation) {
  const Result<> parsed = parse_command_line(arguments, invocation);
  if (!parsed) return invocation.fail_with(ExitStatus::wrong_usage, parsed.error());
  VARVE_TRY(occupy_standard_descriptors());
  if (invocation.command == nullptr) return invocation.finish(invocation.text);
  return invocation.command->run(invocation);
}

ExitStatus run_program(std::span<const std::string> arguments) {
  Invocation invocation;
  const Result<> outcome = parse_and_run(arguments, invocation);
  if (outcome) return ExitStatus::done;
  if (invocation.as_json && !invocation.has_printed)
    print_text(encode_reply(outcome.error()) + '\n');
  say(outcome.error().message);
  invocation.open_session.reset();
  std::ignore = flush_printed();
  end_if_interrupted();
  return invocation.failure_status;
}

}  // namespace
}  // namespace varve

int main(int argc, char** argv) {
  const std::vector<std::string> arguments(argv + std::min(argc, 1), argv + argc);
  return static_cast<int>(varve::run_program(arguments));
}
