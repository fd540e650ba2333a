// Work that goes on in a process of its own after the command that began it has returned.
#pragma once

#include <chrono>
#include <csignal>
#include <functional>
#include <string>

#include "iouring/result.h"
#include "store/api/options.h"

namespace varve {

/// Hands the starter a text, and detaches from its terminal and its pipes.
using OnStarted = std::function<void(const std::string&)>;

/// Forks, so call it before any thread starts. `work` has no open file but the standard ones.
/// Returns what it gives to OnStarted, or how it failed before that. A later failure is logged.
[[nodiscard]] Result<std::string> start_in_background(
    const std::function<Result<>(const OnStarted&)>& work);

/// Tells such work that its starter no longer needs it.
inline constexpr int kLetGoSignal = SIGUSR1;
/// From here on the end of the starter counts as that signal. Call it before any thread starts.
void follow_starter(pid_t starter);
/// False if the limit has passed without the signal.
bool await_let_go(std::chrono::seconds limit = std::chrono::years(100));

/// An EventSink for such work.
void log_to_syslog(Severity severity, const std::string& text);

}  // namespace varve
