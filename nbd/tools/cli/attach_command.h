// `varve attach` and `varve detach`.
#pragma once

#include <functional>

#include "nbd/tools/cli/command_line.h"

namespace varve {

/// Calls `on_attached` once the device works. Returns then or, with --foreground, at its end.
[[nodiscard]] Result<> run_attach(const Invocation& invocation,
                                  const std::function<void(const Json&)>& on_attached);
[[nodiscard]] Result<Json> run_detach(const Json& request);
[[nodiscard]] Result<> run_prepare_shutdown(const std::string& store);

}  // namespace varve
