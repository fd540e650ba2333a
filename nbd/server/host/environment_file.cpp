#include "nbd/server/host/environment_file.h"

#include <algorithm>
#include <optional>

namespace varve {
namespace {

constexpr std::string_view kUtf8Mark = "\xEF\xBB\xBF";
constexpr std::string_view kLineEnds = "\r\n";
constexpr std::string_view kBlanks = " \t";
constexpr std::string_view kSpace = " \t\r\n";

bool is_one_of(char letter, std::string_view letters) {
  return letters.find(letter) != std::string_view::npos;
}

void skip_any_of(std::string_view& text, std::string_view letters) {
  text.remove_prefix(std::min(text.find_first_not_of(letters), text.size()));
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
  for (skip_any_of(text, kBlanks); !text.empty() && is_one_of(text.front(), "'\"");
       skip_any_of(text, kBlanks)) {
    const std::optional<std::string> part = take_quoted(text);
    if (!part) return std::nullopt;
    value += *part;
  }
  return value + take_unquoted(text);
}

/// True for a line that means nothing to systemd, and that nobody can have meant as a setting.
bool is_remark(std::string_view line) {
  if (line.starts_with(kUtf8Mark)) line.remove_prefix(kUtf8Mark.size());
  skip_any_of(line, kBlanks);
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
  std::string_view name = text.substr(0, sign);
  name = name.substr(0, name.find_last_not_of(kBlanks) + 1);
  if (const std::string_view fault = fault_of_name(name); !fault.empty()) {
    return fail(Errc::invalid, "line {}: {}", line, fault);
  }
  text.remove_prefix(sign + 1);
  std::optional<std::string> value = take_value(text);
  if (!value) return fail(Errc::invalid, "line {}: a quote is not closed", line);
  return Assignment{line, std::string(name), std::move(*value)};
}

}  // namespace

Result<std::vector<Assignment>> parse_environment_file(std::string_view text) {
  if (text.find('\0') != std::string_view::npos) {
    return fail(Errc::invalid,
                "it is UTF-16 or has NUL bytes, so systemd skips it; save it as UTF-8");
  }
  std::vector<Assignment> assignments;
  std::size_t line = 1;
  for (std::string_view counted = text; skip_any_of(text, kSpace), !text.empty();) {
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
