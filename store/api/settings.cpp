#include "store/api/settings.h"

namespace varve {

Result<> Setting::check(const SettingValue& value) const {
  if (value.index() != initial.index())
    return fail(Errc::invalid, "{} has a value of the wrong type", flag);
  const auto allows = [this](std::uint64_t n) { return n == 0 || (min <= n && n <= max); };
  if (const auto* choice = std::get_if<CompressionChoice>(&value);
      choice != nullptr && !Packing{choice->mode, choice->level}.is_valid()) {
    return fail(Errc::invalid, "only zstd takes a level, of at most {}", Packing::kMaxZstdLevel);
  }
  if (const auto* interval = std::get_if<std::chrono::milliseconds>(&value);
      interval != nullptr && !allows(static_cast<std::uint64_t>(interval->count()))) {
    return fail(Errc::invalid, "{} needs a period from {}ms to {} days, or 'off'", flag, min,
                std::chrono::floor<std::chrono::days>(std::chrono::milliseconds(max)).count());
  }
  if (const auto* number = std::get_if<std::uint64_t>(&value);
      number != nullptr && !allows(*number)) {
    if (type != Type::size)
      return fail(Errc::invalid, "{} needs a number from {} to {}", flag, min, max);
    return fail(Errc::invalid, "{} needs a size from {}k to 4E, or 'off'", flag, min / kKiB);
  }
  return {};
}

const SettingValue& Settings::value(const Setting& setting) const {
  const auto found = values_.find(setting.tag);
  return found == values_.end() ? setting.initial : found->second;
}

Settings& Settings::set_value(const Setting& setting, const SettingValue& value) {
  values_[setting.tag] = value;
  return *this;
}

void Settings::update(const Settings& changes) {
  for (const auto& [tag, changed] : changes.values_) values_[tag] = changed;
  for (const auto& [tag, bytes] : changes.unknown) unknown[tag] = bytes;
}

Settings Settings::only(Setting::Scope scope) const {
  Settings part;
  for (const Setting* setting : kSettings) {
    if (setting->scope == scope && has(*setting)) part.set_value(*setting, value(*setting));
  }
  return part;
}

Settings Settings::inherited() const {
  Settings part;
  for (const Setting* setting : kSettings) {
    if (setting->is_inherited) part.set_value(*setting, value(*setting));
  }
  return part;
}

Result<> Settings::check() const {
  for (const Setting* setting : kSettings) VARVE_TRY(setting->check(value(*setting)));
  return {};
}

Packing Settings::packing() const {
  const CompressionChoice choice = get(kCompress);
  return {choice.mode, choice.level, static_cast<std::uint8_t>(get(kMinSaving))};
}

}  // namespace varve
