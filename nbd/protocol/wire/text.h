// Steps that the parsers of text share. They know only ASCII, whatever the locale.
#pragma once

#include <algorithm>
#include <charconv>
#include <optional>
#include <string>
#include <string_view>

namespace varve {

[[nodiscard]] inline std::string in_lower_case(std::string_view text) {
  std::string lower(text);
  for (char& c : lower) c = c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
  return lower;
}

/// With `?` in the place of each byte that is not a printable character.
[[nodiscard]] inline std::string printable(std::string text) {
  std::ranges::replace_if(text, [](char c) { return c < ' ' || c > '~'; }, '?');
  return text;
}

/// Takes the characters of `set` off the front of `text`, and returns them.
inline std::string_view take_any_of(std::string_view& text, std::string_view set) {
  const std::string_view taken = text.substr(0, text.find_first_not_of(set));
  text.remove_prefix(taken.size());
  return taken;
}

[[nodiscard]] inline std::string_view without_blanks(std::string_view text) {
  take_any_of(text, " \t");
  return text.substr(0, text.find_last_not_of(" \t") + 1);
}

/// Nothing unless all of `digits` is one number that fits.
template <typename Number>
[[nodiscard]] std::optional<Number> whole_number(std::string_view digits, int base = 10) {
  Number number = 0;
  const auto [end, error] = std::from_chars(digits.begin(), digits.end(), number, base);
  return error == std::errc{} && end == digits.end() ? std::optional(number) : std::nullopt;
}

}  // namespace varve
