#include "nbd/protocol/tls/key_file.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <optional>

#include "iouring/descriptor.h"
#include "iouring/small_file.h"
#include "nbd/protocol/wire/text.h"
#include "nbd/protocol/wire/text_file.h"

namespace varve {
namespace {

constexpr const char* kKeyFileFix = "add a key with 'psktool -u USER -p FILE'";

bool is_hexadecimal(std::string_view text) {
  return text.find_first_not_of("0123456789abcdefABCDEF") == std::string_view::npos;
}

/// The user of a line `#HEX:KEY`. A key that was disabled by a `#` before a name such as `db01`
/// must stay a comment, so the name has to be ASCII text, or text with a colon.
std::optional<std::string> encoded_user(std::string_view line) {
  const std::size_t colon = line.find(':');
  if (!line.starts_with('#') || colon == std::string_view::npos) return std::nullopt;
  const std::string_view digits = without_blanks(line.substr(0, colon)).substr(1);
  if (digits.empty() || digits.size() % 2 != 0 || !is_hexadecimal(digits)) return std::nullopt;
  std::string user;
  for (std::size_t at = 0; at < digits.size(); at += 2) {
    const unsigned letter = whole_number<unsigned>(digits.substr(at, 2), 16).value_or(0);
    if (letter < ' ') return std::nullopt;
    user += static_cast<char>(letter);
  }
  if (user.find(':') != std::string::npos) return user;
  const std::string_view key = without_blanks(line.substr(colon + 1));
  const bool is_ascii =
      std::ranges::all_of(user, [](unsigned char letter) { return letter <= '~'; });
  if (is_ascii && key.size() >= 2 * kMinKeyBytes && is_hexadecimal(key)) return user;
  return std::nullopt;
}

Result<> add_key(PresharedKeys& keys, std::string_view line) {
  if (std::ranges::any_of(line,
                          [](unsigned char letter) { return letter < ' ' && letter != '\t'; })) {
    return fail(Errc::invalid, "has control characters; save the file as plain text in UTF-8");
  }
  const std::size_t colon = line.find(':');
  if (colon == std::string_view::npos) {
    return fail(Errc::invalid, "is not of the form USER:KEY; {}", kKeyFileFix);
  }
  const std::string user =
      encoded_user(line).value_or(std::string(without_blanks(line.substr(0, colon))));
  const std::string_view key = without_blanks(line.substr(colon + 1));
  if (user.empty() || user.size() > kMaxKeyUserBytes) {
    return fail(Errc::invalid, "needs a user name of 1 to {} bytes before the colon",
                kMaxKeyUserBytes);
  }
  if (key.size() % 2 != 0 || !is_hexadecimal(key)) {
    return fail(Errc::invalid, "has a key that is not pairs of hexadecimal digits; {}",
                kKeyFileFix);
  }
  if (key.size() < 2 * kMinKeyBytes || key.size() > 2 * kMaxKeyBytes) {
    return fail(Errc::invalid, "has a key of {} digits, and {} to {} are needed; {}", key.size(),
                2 * kMinKeyBytes, 2 * kMaxKeyBytes, kKeyFileFix);
  }
  if (keys.emplace(user, key).first->second == key) return {};
  return fail(Errc::invalid, "gives a second key to the user of an earlier line; remove one");
}

}  // namespace

Result<PresharedKeys> parse_key_file(std::string_view contents) {
  if (contents.size() > kMaxKeyFileBytes) {
    return fail(Errc::invalid, "it has more than {} bytes; check the path", kMaxKeyFileBytes);
  }
  const Result<std::vector<std::string>> lines = lines_of_text_file(contents);
  VARVE_TRY(lines);
  PresharedKeys keys;
  std::size_t number = 0;
  for (const std::string& line : *lines) {
    ++number;
    if (line.empty() || (line.starts_with('#') && !encoded_user(line))) continue;
    const Result<> added = add_key(keys, line);
    if (!added) return fail(Errc::invalid, "line {} {}", number, added.error().message);
  }
  if (keys.empty()) return fail(Errc::invalid, "it holds no key; {}", kKeyFileFix);
  return keys;
}

Result<PresharedKeys> read_key_file(const std::string& path) {
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return system_failure(errno, "open the key file", path);
  Result<PresharedKeys> keys = read_text(file, kMaxKeyFileBytes).and_then(parse_key_file);
  if (keys) return keys;
  return fail(keys.error().code, "cannot use the key file {}: {}", quote_path(path),
              keys.error().message);
}

}  // namespace varve
