// Turns the text of one argument into a member of a request, and settings back into text.
#pragma once

#include <tuple>

#include "nbd/protocol/control/field_types.h"
#include "nbd/tools/cli/quantities.h"

namespace varve {

/// A time within the limits of a group's timeout.
struct TimeLimit {
  std::chrono::milliseconds time{};
};

template <typename T>
using Parser = Result<T> (*)(std::string_view);
/// One for each type that needs no overload below. A bare number is a size.
inline constexpr std::tuple kParsers{&parse_size,         &parse_epoch,         &parse_time,
                                     &parse_named_export, &parse_snapshot_name, &parse_compression};

template <typename T>
[[nodiscard]] Result<> parse_value(const std::string& text, T& value) {
  return std::get<Parser<T>>(kParsers)(text).map([&](const T& parsed) { value = parsed; });
}

[[nodiscard]] Result<> parse_value(const std::string& text, bool& flag);
[[nodiscard]] Result<> parse_value(const std::string& text, std::string& word);
[[nodiscard]] Result<> parse_value(const std::string& text, std::vector<std::string>& words);
[[nodiscard]] Result<> parse_value(const std::string& text, TimeLimit& limit);
/// Takes a relative path too, because the server has another working directory.
[[nodiscard]] Result<> parse_value(const std::string& text, AbsolutePath& path);

template <auto Check, bool IsOptional>
[[nodiscard]] Result<> parse_value(const std::string& text, CheckedText<Check, IsOptional>& word) {
  word = text;
  return Check(text);
}

template <typename T>
[[nodiscard]] Result<> parse_value(const std::string& text, std::optional<T>& value) {
  return parse_value(text, value.emplace());
}

/// Such as `--keep RULE`.
[[nodiscard]] std::string synopsis_of(const Setting& setting);
[[nodiscard]] Result<> parse_setting(const Setting& setting, const std::string& text,
                                     Settings& settings);
/// Such as `commit every 5m`.
[[nodiscard]] std::string phrase_of(const Setting& setting, const Settings& settings);

}  // namespace varve
