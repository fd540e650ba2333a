#include "iouring/ceph/settings.h"

#include <array>
#include <cerrno>
#include <string_view>
#include <vector>

#include "iouring/descriptor.h"

namespace varve {
namespace {

bool is_switched_off(const char* value) {
  return std::string_view(value) == "false" || std::string_view(value) == "0";
}

struct SafeSetting {
  const char* name;
  const char* value;
  bool (*is_safe)(const char* value);
  /// What any other value would risk.
  const char* risk;
};

constexpr std::array<SafeSetting, 4> kSafeSettings{{
    {"rbd_cache", "false", is_switched_off, "writes could stay in this host's memory"},
    {"rbd_persistent_cache_mode", "disabled",
     [](const char* value) { return std::string_view(value) == "disabled"; },
     "flushed writes could stay on this host's disk"},
    {"rbd_blocklist_on_break_lock", "true",
     [](const char* value) { return !is_switched_off(value); },
     "a server that was taken over could write again"},
    // With any other value, librbd 16.2 fails to break a lock.
    {"rbd_blocklist_expire_seconds", "0", is_switched_off, "no other server might take it over"},
}};

Result<> check_setting(const rbd_config_option_t& option, const std::string& path) {
  for (const SafeSetting& safe : kSafeSettings) {
    if (std::string_view(option.name) != safe.name || safe.is_safe(option.value)) continue;
    return fail(Errc::unsupported,
                "{} has {} set to {}{}, so {}; run 'rbd config image set POOL/IMAGE {} {}'",
                quote_path(path), safe.name, quote_path(option.value),
                option.source == RBD_CONFIG_SOURCE_POOL ? " by its pool" : "", safe.risk, safe.name,
                safe.value);
  }
  return {};
}

}  // namespace

void apply_safe_settings(const CephLibrary& ceph, rados_t cluster) {
  for (const SafeSetting& safe : kSafeSettings) ceph.rados_conf_set(cluster, safe.name, safe.value);
  ceph.rados_conf_set(cluster, "rbd_plugins", "");
}

Result<> check_settings_in_force(const CephLibrary& ceph, rbd_image_t image,
                                 const std::string& path) {
  std::vector<rbd_config_option_t> options;
  int count = 256;
  int result = -ERANGE;
  while (result == -ERANGE) {
    options.resize(static_cast<std::size_t>(count));
    result = ceph.rbd_config_image_list(image, options.data(), &count);
  }
  if (result < 0) return system_failure(-result, "read the settings of", path);
  options.resize(static_cast<std::size_t>(count));

  Result<> verdict;
  for (const rbd_config_option_t& option : options) {
    if (verdict) verdict = check_setting(option, path);
  }
  ceph.rbd_config_image_list_cleanup(options.data(), count);
  return verdict;
}

}  // namespace varve
