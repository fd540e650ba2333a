#include "nbd/protocol/tls/key_file.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <locale>
#include <optional>

#include "iouring/descriptor.h"
#include "iouring/small_file.h"
#include "nbd/protocol/wire/text.h"

namespace varve {
namespace {

constexpr std::string_view kUtf8Mark = "\xEF\xBB\xBF";
constexpr const char* kKeyFileFix = "add a key with 'psktool -u USER -p FILE'";

/// Windows PowerShell writes UTF-16, and marks it.
Result<std::string> as_utf8(std::string_view contents) {
  if (!contents.starts_with("\xFF\xFE") && !contents.starts_with("\xFE\xFF")) {
    return std::string(contents);
  }
  const std::size_t low = contents.front() == '\xFF' ? 0 : 1;
  std::u16string units;
  for (std::size_t at = 0; at + 1 < contents.size(); at += 2) {
    const auto byte = [&](std::size_t i) { return static_cast<std::uint8_t>(contents[at + i]); };
    units += static_cast<char16_t>(byte(low) + (256 * byte(1 - low)));
  }
  struct Converter : std::codecvt<char16_t, char8_t, std::mbstate_t> {};
  std::u8string text(3 * units.size(), u8'\0');
  std::mbstate_t state{};
  const char16_t* read = nullptr;
  char8_t* written = nullptr;
  if (contents.size() % 2 != 0 ||
      Converter().out(state, units.data(), units.data() + units.size(), read, text.data(),
                      text.data() + text.size(), written) != Converter::ok) {
    return fail(
        Errc::invalid,
        "it starts with a UTF-16 byte-order mark, but is not valid UTF-16; save it as UTF-8");
  }
  return std::string(text.data(), written);
}

std::string_view take_line(std::string_view& rest) {
  std::string_view line = rest.substr(0, rest.find_first_of("\r\n"));
  rest.remove_prefix(line.size());
  if (!rest.empty()) rest.remove_prefix(rest.starts_with("\r\n") ? 2 : 1);
  // Files that were joined have a mark in the middle.
  while (line.starts_with(kUtf8Mark)) line.remove_prefix(kUtf8Mark.size());
  return without_blanks(line);
}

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
  const Result<std::string> text = as_utf8(contents);
  VARVE_TRY(text);
  PresharedKeys keys;
  std::string_view rest = *text;
  for (std::size_t number = 1; !rest.empty(); ++number) {
    const std::string_view line = take_line(rest);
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
