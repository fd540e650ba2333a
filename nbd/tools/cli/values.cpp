#include "nbd/tools/cli/values.h"

#include <filesystem>

#include "iouring/descriptor.h"
#include "nbd/protocol/control/group_messages.h"
#include "nbd/protocol/wire/text.h"
#include "nbd/server/host/formatter.h"

namespace varve {
namespace {

/// `10` or `10%`.
Result<SettingValue> parse_percent(std::string_view text, const Setting& setting) {
  const std::string_view digits = text.substr(0, text.size() - (text.ends_with('%') ? 1 : 0));
  const std::optional<std::uint64_t> percent = whole_number<std::uint64_t>(digits);
  if (percent && setting.check(*percent)) return *percent;
  return fail(Errc::invalid, "{} is not a whole percentage from {} to {}", quote(text), setting.min,
              setting.max);
}

bool is_off(std::string_view text) {
  const std::string word = in_lower_case(text);
  return word == "off" || word == "none" || word == "no" || word == "false";
}

Result<SettingValue> parse_limit(std::string_view text, const Setting& setting) {
  if (is_off(text)) return std::uint64_t{0};
  const bool is_rate = &setting == &kLimitBandwidth && text.ends_with("/s");
  const Result<std::uint64_t> size = parse_size(text.substr(0, text.size() - (is_rate ? 2 : 0)));
  VARVE_TRY(size);
  if (setting.check(*size)) return *size;
  return fail(Errc::invalid, "{} is neither a size from {}k to 4E nor off", quote(text),
              setting.min / kKiB);
}

Result<SettingValue> parse_reservation(std::string_view text) {
  if (is_off(text) || in_lower_case(text) == "full") return Reservation{.is_full = !is_off(text)};
  const Result<std::uint64_t> size = parse_size(text);
  if (size) return Reservation{*size};
  return fail(Errc::invalid, "{}, or give full or off", size.error().message);
}

Result<SettingValue> parse_count(std::string_view text, const Setting& setting) {
  const std::optional<std::uint64_t> count = is_off(text) ? 0 : whole_number<std::uint64_t>(text);
  if (count && setting.check(*count)) return *count;
  return fail(Errc::invalid, "{} is neither a whole number from {} to {} nor off", quote(text),
              setting.min, setting.max);
}

Result<SettingValue> parse_on_off(std::string_view text) {
  const std::string word = in_lower_case(text);
  if (is_off(word) || word == "on" || word == "yes" || word == "true")
    return SettingValue(!is_off(word));
  return fail(Errc::invalid, "{} is neither on nor off", quote(text));
}

/// How people write the values of one type of setting.
struct SettingSyntax {
  std::string_view placeholder;
  Result<SettingValue> (*parse)(std::string_view text, const Setting& setting);
};

template <auto Parse>
Result<SettingValue> parse_alone(std::string_view text, const Setting& /*setting*/) {
  return Parse(text);
}

SettingSyntax syntax_of(Setting::Type type) {
  switch (type) {
    case Setting::Type::compression:
      return {"MODE", parse_alone<parse_compression>};
    case Setting::Type::percent:
      return {"PERCENT", parse_percent};
    case Setting::Type::interval:
      return {"TIME", parse_alone<parse_time>};
    case Setting::Type::reservation:
      return {"SIZE|full|off", parse_alone<parse_reservation>};
    case Setting::Type::size:
      return {"SIZE|off", parse_limit};
    case Setting::Type::count:
      return {"N|off", parse_count};
    case Setting::Type::on_off:
      return {"on|off", parse_alone<parse_on_off>};
    case Setting::Type::keep_rule:
      break;
  }
  return {"RULE", parse_alone<parse_keep_rule>};
}

}  // namespace

Result<> parse_value(const std::string& text, bool& flag) {
  flag = text == "true";  // CLI11 gives this for a flag that stands alone.
  return flag ? Result<>() : fail(Errc::invalid, "this flag takes no value");
}

Result<> parse_value(const std::string& text, std::string& word) {
  word = text;
  return text.empty() ? fail(Errc::invalid, "the value is empty") : Result<>();
}

Result<> parse_value(const std::string& text, std::vector<std::string>& words) {
  return parse_value(text, words.emplace_back());
}

Result<> parse_value(const std::string& text, TimeLimit& limit) {
  VARVE_TRY(parse_value(text, limit.time));
  if (limit.time >= kShortestGroupTimeout && limit.time <= kLongestGroupTimeout) return {};
  return fail(Errc::invalid, "the time must be from {} to {}", show_time(kShortestGroupTimeout),
              show_time(kLongestGroupTimeout));
}

Result<> parse_value(const std::string& text, AbsolutePath& path) {
  if (is_rbd_path(text)) return ceph_takes_no_mirror();
  if (text.empty()) return fail(Errc::invalid, "the path is empty; name a file or a block device");
  std::error_code error;
  const std::string absolute = std::filesystem::absolute(text, error);
  if (error) return system_failure(error.value(), "find", text);
  path = absolute;
  if (decode_reply<std::string>(encode_reply(absolute)) == absolute) return {};
  return fail(Errc::invalid, "the path {} is not UTF-8; use a link whose name is", quote(text));
}

std::string synopsis_of(const Setting& setting) {
  return fmt::format("{} {}", setting.flag, syntax_of(setting.type).placeholder);
}

Result<> parse_setting(const Setting& setting, const std::string& text, Settings& settings) {
  const Result<SettingValue> value = syntax_of(setting.type).parse(text, setting);
  VARVE_TRY(value);
  settings.set_value(setting, *value);
  return {};
}

std::string phrase_of(const Setting& setting, const Settings& settings) {
  const SettingValue& value = settings.value(setting);
  if (value == setting.initial && !setting.initial_phrase.empty()) {
    return std::string(setting.initial_phrase);
  }
  return fmt::format("{} {}", setting.phrase, show_value(setting, value));
}

}  // namespace varve
