#include "store/api/names.h"

#include <algorithm>
#include <charconv>

#include "store/api/limits.h"

namespace varve {
namespace {

/// The length of the printable UTF-8 character that `text` starts with, or 0 if there is none.
std::size_t printable_length(std::string_view text) {
  const auto lead = static_cast<unsigned char>(text.front());
  if (lead < 0x80) return lead >= 0x20 && lead != 0x7f ? 1 : 0;
  if (lead < 0xc2 || lead > 0xf4) return 0;
  const std::size_t length = 2U + (lead >= 0xe0 ? 1U : 0U) + (lead >= 0xf0 ? 1U : 0U);
  if (text.size() < length) return 0;
  std::uint32_t code = lead & (0x7fU >> length);
  for (const char byte : text.substr(1, length - 1)) {
    if ((static_cast<unsigned char>(byte) & 0xc0U) != 0x80) return 0;
    code = code << 6U | (static_cast<unsigned char>(byte) & 0x3fU);
  }
  const bool overlong = (length == 3 && code < 0x800) || (length == 4 && code < 0x10000);
  const bool surrogate = code >= 0xd800 && code <= 0xdfff;
  return code < 0xa0 || code > 0x10ffff || overlong || surrogate ? 0 : length;
}

bool is_number(std::string_view text) {
  return !text.empty() && std::ranges::all_of(text, [](char c) { return c >= '0' && c <= '9'; });
}

Result<> check_word(std::string_view what, std::string_view text) {
  if (text.empty()) return fail(Errc::invalid, "a {} cannot be empty", what);
  if (text.size() > kMaxNameBytes) {
    return fail(Errc::invalid, "the {} {} is longer than {} bytes; choose a shorter one", what,
                quote(text), kMaxNameBytes);
  }
  if (text.find_first_of("@+") != std::string_view::npos) {
    return fail(Errc::invalid, "the {} {} contains '@' or '+', which are reserved for epochs", what,
                quote(text));
  }
  for (std::string_view rest = text; !rest.empty(); rest.remove_prefix(printable_length(rest))) {
    if (printable_length(rest) == 0) {
      return fail(Errc::invalid, "the {} {} is not printable UTF-8; choose another", what,
                  quote(text));
    }
  }
  return {};
}

}  // namespace

Result<> check_name(std::string_view name) { return check_word("name", name); }

Result<> check_label(std::string_view label) {
  if (is_number(label) || label == "hce") {
    return fail(Errc::invalid, "the label {} looks like an epoch; use a word other than 'hce'",
                quote(label));
  }
  return check_word("label", label);
}

Result<ExportName> parse_export_name(std::string_view text) {
  const std::size_t mark = text.find_first_of("@+");
  ExportName parsed{.name = std::string(text.substr(0, mark))};
  if (mark == std::string_view::npos) return parsed;

  const bool future = text[mark] == '+';
  const std::string_view suffix = text.substr(mark + 1);
  if (is_number(suffix)) {
    std::uint64_t number = 0;
    if (std::from_chars(suffix.begin(), suffix.end(), number).ec != std::errc{}) {
      return fail(Errc::invalid, "the epoch in {} is too large", quote(text));
    }
    parsed.kind = future ? ExportName::Kind::future : ExportName::Kind::snapshot;
    parsed.epoch = Epoch{number};
  } else if (future) {
    return fail(Errc::invalid, "{} needs an epoch number after '+', as in disk+9", quote(text));
  } else if (suffix == "hce") {
    parsed.kind = ExportName::Kind::hce;
  } else if (check_label(suffix)) {
    parsed.kind = ExportName::Kind::label;
    parsed.label = suffix;
  } else {
    return fail(Errc::invalid, "{} needs an epoch number, a label or 'hce' after '@'", quote(text));
  }
  return parsed;
}

std::string to_string(const ExportName& name) {
  using Kind = ExportName::Kind;
  if (name.kind == Kind::snapshot) return fmt::format("{}@{}", name.name, raw(name.epoch));
  if (name.kind == Kind::label) return fmt::format("{}@{}", name.name, name.label);
  if (name.kind == Kind::hce) return name.name + "@hce";
  if (name.kind == Kind::future) return fmt::format("{}+{}", name.name, raw(name.epoch));
  return name.name;
}

std::string quote(std::string_view text) {
  constexpr std::size_t kMaxShownBytes = 200;
  std::string shown;
  while (!text.empty() && shown.size() < kMaxShownBytes) {
    const std::size_t length = printable_length(text);
    if (length == 0) {
      shown += fmt::format("\\x{:02x}", static_cast<unsigned char>(text.front()));
    } else {
      shown += text.substr(0, length);
    }
    text.remove_prefix(std::max<std::size_t>(length, 1));
  }
  return fmt::format("'{}{}'", shown, text.empty() ? "" : "...");
}

}  // namespace varve
