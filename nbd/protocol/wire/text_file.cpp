#include "nbd/protocol/wire/text_file.h"

#include <iconv.h>

#include <cstdint>
#include <optional>

#include "nbd/protocol/wire/text.h"

namespace varve {
namespace {

using namespace std::string_view_literals;

constexpr std::string_view kByteOrderMark = "\xEF\xBB\xBF";

/// Without a mark, the zeroes around the first letter tell.
const char* wide_encoding_of(std::string_view text) {
  const auto is_zero = [text](std::size_t at) { return at < text.size() && text[at] == '\0'; };
  if (is_zero(0) && is_zero(1)) return "UTF-32BE";
  if (is_zero(2) && is_zero(3)) return "UTF-32LE";
  if (text.starts_with("\xFE\xFF"sv) || is_zero(0)) return "UTF-16BE";
  if (text.starts_with("\xFF\xFE"sv) || is_zero(1)) return "UTF-16LE";
  return nullptr;
}

/// Nothing if the text is not valid in that encoding.
std::optional<std::string> to_utf8(std::string text, const char* encoding) {
  iconv_t converter = ::iconv_open("UTF-8", encoding);
  if (reinterpret_cast<std::intptr_t>(converter) == -1) return std::nullopt;
  std::string converted(2 * text.size(), '\0');
  char* from = text.data();
  char* to = converted.data();
  std::size_t unread = text.size();
  std::size_t room = converted.size();
  ::iconv(converter, &from, &unread, &to, &room);
  ::iconv_close(converter);
  if (unread > 0) return std::nullopt;
  converted.resize(converted.size() - room);
  return converted;
}

}  // namespace

std::string as_utf8_line(std::string_view line) {
  if (std::ranges::all_of(line, [](unsigned char byte) { return byte < 0x80; }) ||
      to_utf8(std::string(line), "UTF-8")) {
    return std::string(line);
  }
  return to_utf8(std::string(line), "ISO-8859-1").value_or(std::string(line));
}

Result<std::vector<std::string>> lines_of_text_file(std::string_view contents) {
  std::optional<std::string> text{contents};
  const char* encoding = wide_encoding_of(contents);
  if (encoding != nullptr) text = to_utf8(*text, encoding);
  if (!text) {
    return fail(Errc::invalid, "it begins like {}, but is not valid as that; save it as UTF-8",
                encoding);
  }
  std::vector<std::string> lines;
  for (std::string_view rest = *text; !rest.empty();) {
    std::string_view line = rest.substr(0, rest.find_first_of("\r\n"));
    rest.remove_prefix(line.size());
    if (!rest.empty()) rest.remove_prefix(rest.starts_with("\r\n") ? 2 : 1);
    // Files that were joined have a mark in the middle.
    while (line.starts_with(kByteOrderMark)) line.remove_prefix(kByteOrderMark.size());
    lines.emplace_back(without_blanks(line));
  }
  return lines;
}

}  // namespace varve
