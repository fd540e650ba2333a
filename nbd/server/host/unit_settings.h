// Checks that /etc/varve/NAME.conf has reached the server as its author meant it.
//
// systemd skips a line that it cannot use, or the whole file, and starts the unit all the same. The
// server would get the default STORE, and `--create` would make a blank store there.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "iouring/result.h"

namespace varve {

/// Holds the file that $VARVE_UNIT_SETTINGS names, if any, against this process's environment.
/// Errc::not_permitted means that this user may not read it. Any other failure is Errc::invalid.
[[nodiscard]] Result<> check_unit_settings();

/// Replaces the name of an instance of varve@.service, unless a file has that name, with its store.
[[nodiscard]] Result<> resolve_instance(std::string& store);

[[nodiscard]] std::string socket_of_instance(const std::string& instance);

struct Assignment {
  std::size_t line = 0;
  std::string name;
  std::string value;
};

/// Reads NAME=VALUE lines by the rules of systemd's EnvironmentFile=, but refuses what systemd
/// would skip, or would take otherwise than it was meant. A failure is Errc::invalid. It names the
/// line, but shows no value, which could be a secret.
[[nodiscard]] Result<std::vector<Assignment>> parse_environment_file(std::string_view text);

}  // namespace varve
