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
#include "iouring/small_file.h"
#include "nbd/protocol/wire/text.h"

namespace varve {
namespace {

constexpr std::string_view kUtf8Mark = "\xEF\xBB\xBF";
constexpr std::string_view kLineEnds = "\r\n";
constexpr std::string_view kBlanks = " \t";
constexpr std::string_view kSpace = " \t\r\n";

bool is_one_of(char letter, std::string_view letters) {
  return letters.find(letter) != std::string_view::npos;
}

char take_letter(std::string_view& text) {
  const char letter = text.front();
  text.remove_prefix(1);
  return letter;
}

/// Empty if the quote is not closed. A backslash counts only in double quotes, as in a shell.
std::optional<std::string> take_quoted(std::string_view& text) {
  const char mark = take_letter(text);
  std::string value;
  while (!text.empty()) {
    const char letter = take_letter(text);
    if (letter == mark) return value;
    if (letter != '\\' || mark != '"' || text.empty() || !is_one_of(text.front(), "\"\\`$\n")) {
      value += letter;
    } else if (const char escaped = take_letter(text); escaped != '\n') {
      value += escaped;
    }
  }
  return std::nullopt;
}

/// Up to the end of the line, without the blanks there. Quotes are plain letters here.
std::string take_unquoted(std::string_view& text) {
  std::string value;
  std::size_t kept = 0;
  while (!text.empty() && !is_one_of(text.front(), kLineEnds)) {
    const char letter = take_letter(text);
    if (letter != '\\') {
      value += letter;
    } else if (const char escaped = text.empty() ? '\n' : take_letter(text);
               !is_one_of(escaped, kLineEnds)) {
      value += escaped;
    }
    if (!is_one_of(letter, kBlanks)) kept = value.size();
  }
  return value.substr(0, kept);
}

std::optional<std::string> take_value(std::string_view& text) {
  std::string value;
  for (take_any_of(text, kBlanks); !text.empty() && is_one_of(text.front(), "'\"");
       take_any_of(text, kBlanks)) {
    const std::optional<std::string> part = take_quoted(text);
    if (!part) return std::nullopt;
    value += *part;
  }
  return value + take_unquoted(text);
}

/// True for a line that means nothing to systemd, and that nobody can have meant as a setting.
bool is_remark(std::string_view line) {
  if (line.starts_with(kUtf8Mark)) line.remove_prefix(kUtf8Mark.size());
  take_any_of(line, kBlanks);
  return line.empty() || is_one_of(line.front(), "#;") || line == "[Service]";
}

/// Empty if the name is good.
std::string_view fault_of_name(std::string_view name) {
  constexpr std::string_view kLetters =
      "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz_0123456789";
  if (name.starts_with(kUtf8Mark)) {
    return "systemd skips a line that starts with a byte-order mark; save the file without one";
  }
  if (name.starts_with("export ") || name.starts_with("export\t")) {
    return "systemd skips a line that starts with 'export'; remove that word";
  }
  if (name.empty() || name.find_first_not_of(kLetters) != std::string_view::npos) {
    return "systemd skips this line; before the '=' it takes only a name of letters, digits and _";
  }
  return "";
}

Result<Assignment> take_assignment(std::string_view& text, std::size_t line) {
  const std::size_t sign = text.find_first_of("=\r\n");
  if (sign == std::string_view::npos || text[sign] != '=') {
    return fail(
        Errc::invalid,
        "line {}: systemd skips a line that is not NAME=VALUE; to continue a value, end the "
        "line before with a backslash and LF, not CRLF",
        line);
  }
  const std::string_view name = without_blanks(text.substr(0, sign));
  if (const std::string_view fault = fault_of_name(name); !fault.empty()) {
    return fail(Errc::invalid, "line {}: {}", line, fault);
  }
  text.remove_prefix(sign + 1);
  std::optional<std::string> value = take_value(text);
  if (!value) return fail(Errc::invalid, "line {}: a quote is not closed", line);
  return Assignment{line, std::string(name), std::move(*value)};
}

using Assignments = std::map<std::string, Assignment>;

std::optional<std::string> environment_value(const std::string& name) {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): no thread has started yet.
  const char* const value = std::getenv(name.c_str());
  return value == nullptr ? std::nullopt : std::optional<std::string>(value);
}

Result<std::string> read_settings_file(const std::string& path) {
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file) return system_failure(errno, "read it");
  Result<std::string> text = read_text(file, kMiB);
  if (text && text->size() >= kMiB) return fail(Errc::invalid, "it is larger than 1 MiB");
  return text;
}

/// Other variables are allowed, but not one that looks like the STORE or OPTIONS that is missing.
Result<> check_is_no_misspelling(const Assignment& setting, const Assignments& all) {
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
              "line {}: systemd reads STORE as {}; give an absolute path alone, with no comment, "
              "variable or other text after it",
              setting.line, quote_path(path));
}

Result<> check_settings_text(const std::string& text, const std::string& default_store) {
  const Result<std::vector<Assignment>> assignments = parse_environment_file(text);
  VARVE_TRY(assignments);
  Assignments settings;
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

std::string default_store_of(const std::string& instance) {
  return fmt::format("/var/lib/varve/{}.varve", instance);
}

bool is_there(const std::string& path) {
  std::error_code error;
  return std::filesystem::exists(std::filesystem::symlink_status(path, error));
}

}  // namespace

std::string socket_of_instance(const std::string& instance) {
  return fmt::format("/run/varve/{}.sock", instance);
}

Result<> resolve_instance(std::string& store) {
  if (store.find_first_of("/:") != std::string::npos || is_there(store)) return {};
  const std::string settings = fmt::format("/etc/varve/{}.conf", store);
  std::string found = default_store_of(store);
  if (is_there(settings)) {
    const auto assignments = read_settings_file(settings).and_then(parse_environment_file);
    if (!assignments) {
      return fail(assignments.error().code, "{}: {}", quote_path(settings),
                  assignments.error().message);
    }
    for (const Assignment& assignment : *assignments) {
      if (assignment.name == "STORE") found = assignment.value;
    }
  } else if (!is_there(found) && !is_there(socket_of_instance(store))) {
    return {};
  }
  store = std::move(found);
  return {};
}

Result<> check_unit_settings() {
  const std::string path = environment_value("VARVE_UNIT_SETTINGS").value_or("");
  std::error_code error;
  if (std::filesystem::symlink_status(path, error).type() ==
      std::filesystem::file_type::not_found) {
    return {};
  }
  const std::string default_store = default_store_of(std::filesystem::path(path).stem());
  const Result<> checked = read_settings_file(path).and_then(
      [&](const std::string& text) { return check_settings_text(text, default_store); });
  if (checked) return {};
  if (checked.error().code != Errc::not_permitted) {
    return fail(Errc::invalid, "{}: {}", quote_path(path), checked.error().message);
  }
  return fail(Errc::not_permitted,
              "the store will not be created, because this user cannot read {}; let the group "
              "varve read that "
              "file, or make the store with 'varve format'",
              quote_path(path));
}

Result<std::vector<Assignment>> parse_environment_file(std::string_view text) {
  if (text.find('\0') != std::string_view::npos) {
    return fail(Errc::invalid,
                "it is UTF-16 or has NUL bytes, so systemd skips it; save it as UTF-8");
  }
  std::vector<Assignment> assignments;
  std::size_t line = 1;
  for (std::string_view counted = text; take_any_of(text, kSpace), !text.empty();) {
    line += static_cast<std::size_t>(
        std::ranges::count(counted.substr(0, counted.size() - text.size()), '\n'));
    counted = text;
    const std::string_view first_line = text.substr(0, text.find_first_of(kLineEnds));
    if (is_remark(first_line)) {
      text.remove_prefix(first_line.size());
      continue;
    }
    Result<Assignment> assignment = take_assignment(text, line);
    VARVE_TRY(assignment);
    assignments.push_back(std::move(*assignment));
  }
  return assignments;
}

}  // namespace varve
