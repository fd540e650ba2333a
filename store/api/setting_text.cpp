#include "store/api/setting_text.h"

namespace varve {

namespace {

/// With the largest suffix that loses nothing.
std::string exact_size(std::uint64_t bytes) {
  if (bytes == 0) return "off";
  std::string suffix;
  for (const char prefix : std::string_view("KMGTPE")) {
    if (bytes % 1024 != 0) break;
    bytes /= 1024;
    suffix = prefix;
  }
  return std::to_string(bytes) + suffix;
}

}  // namespace

std::string name_for(CompressionChoice choice) {
  const std::string_view mode = kCompressionNames.at(raw(choice.mode));
  return choice.level == 0 ? std::string(mode) : fmt::format("{}:{}", mode, choice.level);
}

std::string show_time(std::chrono::milliseconds time) {
  auto left = static_cast<std::uint64_t>(time.count());
  std::string text;
  for (const TimeUnit& unit : kTimeUnits) {
    // A month reads better as 30d than as 4w2d.
    const bool is_awkward = &unit == kTimeUnits.data() && left % unit.milliseconds != 0;
    if (left < unit.milliseconds || is_awkward) continue;
    text += fmt::format("{}{}", left / unit.milliseconds, unit.names[0]);
    left %= unit.milliseconds;
  }
  return text.empty() ? "off" : text;
}

std::string show_keep_rule(const KeepRule& rule) {
  std::string text;
  for (const KeepTerm& term : kKeepTerms) {
    if (rule.*term.count == 0) continue;
    text += fmt::format("{}{}={}", text.empty() ? "" : ",", term.name, rule.*term.count);
  }
  return text.empty() ? "all" : text;
}

std::string show_value(const Setting& setting, const SettingValue& value) {
  switch (setting.type) {
    case Setting::Type::compression:
      return name_for(std::get<CompressionChoice>(value));
    case Setting::Type::percent:
      return fmt::format("{}%", std::get<std::uint64_t>(value));
    case Setting::Type::interval:
      return show_time(std::get<std::chrono::milliseconds>(value));
    case Setting::Type::reservation:
      return std::get<Reservation>(value).is_full ? "full"
                                                  : exact_size(std::get<Reservation>(value).bytes);
    case Setting::Type::size:
      return exact_size(std::get<std::uint64_t>(value));
    case Setting::Type::count:
      return value == setting.initial ? "off" : std::to_string(std::get<std::uint64_t>(value));
    case Setting::Type::on_off:
      return std::get<bool>(value) ? "on" : "off";
    case Setting::Type::keep_rule:
      break;
  }
  return show_keep_rule(std::get<KeepRule>(value));
}

}  // namespace varve
