#include "nbd/tools/cli/confirmation.h"

#include <strings.h>
#include <unistd.h>

#include <cstdio>

namespace varve {
namespace {

/// A job in the background would be stopped for reading its terminal.
bool has_terminal() {
  const pid_t foreground = ::tcgetpgrp(STDIN_FILENO);
  return ::isatty(STDIN_FILENO) == 1 && ::isatty(STDERR_FILENO) == 1 &&
         (foreground <= 0 || foreground == ::getpgrp());
}

/// Byte by byte, so that what was typed ahead for the shell stays there.
bool answers_yes() {
  std::string word;
  for (char letter = 0; ::read(STDIN_FILENO, &letter, 1) == 1 && letter != '\n';) {
    if (letter != ' ' && letter != '\r') word += letter;
  }
  return ::strcasecmp(word.c_str(), "y") == 0 || ::strcasecmp(word.c_str(), "yes") == 0;
}

}  // namespace

Result<> confirm_losses(const Invocation& invocation,
                        const std::function<Result<Losses>(Session&)>& find_losses) {
  if (invocation.is_confirmed || invocation.as_json || !has_terminal()) return {};
  const Result<Losses> losses =
      find_losses(*std::make_unique<Session>(invocation.store, Need::query));
  if (!losses) return failure_of(losses);
  if (losses->empty()) return {};
  std::string question = "This discards for good:\n";
  for (const std::string& loss : *losses) question += fmt::format("  - {}\n", loss);
  question += "Go on? [y/N] ";
  std::ignore = std::fputs(question.c_str(), stderr);
  if (answers_yes()) return {};
  return fail(Errc::not_permitted, "nothing was changed; --yes goes on without asking");
}

}  // namespace varve
