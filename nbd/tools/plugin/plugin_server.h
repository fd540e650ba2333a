// The volume plugin's HTTP server. It answers one request at a time, and only to root.
#pragma once

#include "nbd/tools/plugin/volume_driver.h"

namespace varve {

/// Returns after a signal to stop. What is mounted stays so.
[[nodiscard]] Result<> serve_plugin(const DriverPlan& plan, const std::string& socket_path,
                                    const std::function<void()>& on_ready);

}  // namespace varve
