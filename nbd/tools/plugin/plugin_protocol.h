// Docker's protocol for volume plugins, which Podman speaks too: a JSON object is posted to a path
// such as /VolumeDriver.Mount, and another comes back.
#pragma once

#include "nbd/tools/plugin/volume_driver.h"

namespace varve {

inline constexpr std::size_t kMaxPluginRequestBytes = 64 * kKiB;

struct PluginRequest {
  /// Checked, and empty if there is none.
  std::string name;
  std::string id;
  VolumeDriver::Options options;
};

/// An empty text is a request without fields. Unknown fields are ignored.
[[nodiscard]] Result<PluginRequest> parse_plugin_request(std::string_view text);

/// Gives the reply. Errc::unsupported means that there is no such path.
[[nodiscard]] Result<std::string> answer_plugin_request(VolumeDriver& driver, std::string_view path,
                                                        std::string_view text);
[[nodiscard]] std::string plugin_error_reply(const Error& error);

}  // namespace varve
