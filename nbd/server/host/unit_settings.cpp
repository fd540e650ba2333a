#include "nbd/server/host/unit_settings.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdlib>
#include <filesystem>
#include <map>
#include <optional>

#include "iouring/buffer.h"
#include "iouring/ceph/rbd_image.h"
#include "iouring/descriptor.h"
#include "nbd/server/host/environment_file.h"

namespace varve {
namespace {

using Settings = std::map<std::string, Assignment>;

std::optional<std::string> environment_value(const std::string& name) {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): no thread has started yet.
  const char* const value = std::getenv(name.c_str());
  return value == nullptr ? std::nullopt : std::optional<std::string>(value);
}

Result<std::string> read_settings_file(const std::string& path) {
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file) return system_failure(errno, "read it");
  std::string text(kMiB, '\0');
  const ssize_t count = ::read(file.get(), text.data(), text.size());
  if (count < 0) return system_failure(errno, "read it");
  if (count == std::ssize(text)) return fail(Errc::invalid, "it is larger than 1 MiB");
  return text.substr(0, static_cast<std::size_t>(count));
}

/// Other variables are allowed, but not one that looks like the STORE or OPTIONS that is missing.
Result<> check_is_no_misspelling(const Assignment& setting, const Settings& all) {
  constexpr std::array<std::string_view, 10> kOthers{
      "CEPH_", "VARVE_CEPH_", "GNUTLS_", "OPENSSL_", "LD_", "LANG", "LC_", "TZ", "TMPDIR", "HOME"};
  const std::string& value = setting.value;
  const bool is_like_options = value.starts_with("--") || value.starts_with("OPTIONS=");
  if (setting.name == "STORE" || setting.name == "OPTIONS" ||
      (!is_like_options && value.find('/') == std::string::npos && !value.ends_with(".varve")) ||
      std::ranges::any_of(kOthers, [&](auto start) { return setting.name.starts_with(start); })) {
    return {};
  }
  const char* const meant = is_like_options ? "OPTIONS" : "STORE";
  if (all.contains(meant)) return {};
  return fail(Errc::invalid, "line {}: there is no setting {}; write {}= or remove the line",
              setting.line, setting.name, meant);
}

/// A path that exists is right, whatever it looks like.
Result<> check_store_setting(const Assignment& setting) {
  const std::string& path = setting.value;
  if (::access(path.c_str(), F_OK) == 0) return {};
  const bool has_stray_letters = path.find_first_of("#;$%=\"'\r\n") != std::string::npos ||
                                 path.ends_with(' ') || path.ends_with("\u00A0") ||
                                 path.ends_with("\u200B") || path.ends_with('\x1A');
  if (!has_stray_letters && (path.starts_with('/') || is_rbd_path(path))) return {};
  return fail(Errc::invalid,
              "line {}: STORE comes out as {}; give an absolute path alone, with no comment, "
              "variable or other text after it",
              setting.line, quote_path(path));
}

Result<> check_settings_text(const std::string& text, const std::string& default_store) {
  const Result<std::vector<Assignment>> assignments = parse_environment_file(text);
  VARVE_TRY(assignments);
  Settings settings;
  for (const Assignment& later : *assignments) {
    const Assignment& earlier = settings.try_emplace(later.name, later).first->second;
    if (earlier.value == later.value) continue;
    return fail(Errc::invalid, "line {}: {} is set in line {} too; set it once", later.line,
                later.name, earlier.line);
  }
  for (const auto& [name, setting] : settings) {
    VARVE_TRY(name == "STORE" ? check_store_setting(setting)
                              : check_is_no_misspelling(setting, settings));
    // A later EnvironmentFile= may override a value, but it cannot bring back the default.
    const std::optional<std::string> value = environment_value(name);
    const bool is_default = !value || value->empty() || value == default_store;
    if (value == setting.value || !is_default) continue;
    return fail(Errc::invalid,
                "line {}: systemd has not passed {} on; save the file as UTF-8, and end no comment "
                "with a backslash",
                setting.line, name);
  }
  return {};
}

}  // namespace

Result<> check_unit_settings() {
  const std::string path = environment_value("VARVE_UNIT_SETTINGS").value_or("");
  std::error_code error;
  if (std::filesystem::symlink_status(path, error).type() ==
      std::filesystem::file_type::not_found) {
    return {};
  }
  const std::string default_store =
      fmt::format("/var/lib/varve/{}.varve", std::filesystem::path(path).stem().string());
  const Result<> checked = read_settings_file(path).and_then(
      [&](const std::string& text) { return check_settings_text(text, default_store); });
  if (checked) return {};
  if (checked.error().code != Errc::not_permitted) {
    return fail(Errc::invalid, "{}: {}", quote_path(path), checked.error().message);
  }
  return fail(Errc::not_permitted,
              "no store is made while this user cannot check {}; let the group varve read that "
              "file, or make the store with 'varve format'",
              quote_path(path));
}

}  // namespace varve
