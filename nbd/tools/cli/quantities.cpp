#include "nbd/tools/cli/quantities.h"

#include <algorithm>
#include <array>
#include <limits>
#include <optional>
#include <ranges>

#include "nbd/protocol/wire/text.h"
#include "store/api/limits.h"
#include "store/api/names.h"

namespace varve {
namespace {

__extension__ using Wide = unsigned __int128;

constexpr std::string_view kDigits = "0123456789";
constexpr std::string_view kLetters = "abcdefghijklmnopqrstuvwxyz";
constexpr std::string_view kBlanks = " \t\r\n";
constexpr std::string_view kSizePrefixes = "KMGTPE";

/// Takes a word off the front of `text`, and the blanks around it.
std::string_view take_word(std::string_view& text, std::string_view set) {
  take_any_of(text, kBlanks);
  const std::string_view word = take_any_of(text, set);
  take_any_of(text, kBlanks);
  return word;
}

/// A decimal number times `unit`, rounded down. Past 64 bits it is only known to be that large.
std::optional<Wide> scaled(std::string_view number, std::uint64_t unit) {
  constexpr Wide kTooLarge = Wide{1} << 64U;
  const std::string_view whole = take_any_of(number, kDigits);
  if (number.starts_with('.')) number.remove_prefix(1);
  const std::string_view fraction = take_any_of(number, kDigits);
  if (!number.empty() || (whole.empty() && fraction.empty())) return std::nullopt;

  Wide units = 0;
  for (const char digit : whole) {
    units = std::min(kTooLarge, (units * 10) + static_cast<Wide>(digit - '0'));
  }
  Wide part = 0;
  for (const char digit : std::views::reverse(fraction)) {
    part = (part + (static_cast<Wide>(digit - '0') * unit)) / 10;
  }
  return (units * unit) + part;
}

std::optional<std::uint64_t> size_unit(std::string_view suffix) {
  if (suffix.empty() || suffix == "b" || suffix == "byte" || suffix == "bytes") return 1;
  const std::size_t power = in_lower_case(kSizePrefixes).find(suffix.front());
  suffix.remove_prefix(1);
  const bool known = suffix.empty() || suffix == "b" || suffix == "i" || suffix == "ib";
  if (power == std::string::npos || !known) return std::nullopt;
  return std::uint64_t{1} << (10 * (power + 1));
}

std::optional<std::uint64_t> time_unit(std::string_view name) {
  for (const TimeUnit& unit : kTimeUnits) {
    if (std::ranges::find(unit.names, name) != unit.names.end()) return unit.milliseconds;
  }
  return std::nullopt;
}

}  // namespace

Result<std::uint64_t> parse_size(std::string_view text) {
  const std::string lower = in_lower_case(text);
  std::string_view rest = lower;
  const std::string_view number = take_word(rest, "0123456789.");
  const std::optional<std::uint64_t> unit = size_unit(take_word(rest, kLetters));
  const std::optional<Wide> bytes = unit ? scaled(number, *unit) : std::nullopt;
  if (!bytes || !rest.empty() || (unit == 1U && number.find('.') != std::string_view::npos)) {
    return fail(Errc::invalid, "{} is not a size; write it like 512, 64k, 10G or 1.5T",
                quote(text));
  }
  if (*bytes > std::numeric_limits<std::int64_t>::max()) {
    return fail(Errc::invalid, "the size {} is too large; stay below 8E", quote(text));
  }
  return static_cast<std::uint64_t>(*bytes);
}

Result<std::chrono::milliseconds> parse_time(std::string_view text) {
  const std::string lower = in_lower_case(text);
  if (lower == "off" || lower == "never" || lower == "none") return std::chrono::milliseconds{};
  std::string_view rest = lower;
  Wide total = 0;
  bool first = true;
  do {
    const std::string_view number = take_word(rest, "0123456789.");
    const std::string_view name = take_word(rest, kLetters);
    const std::optional<std::uint64_t> unit = time_unit(first && name.empty() ? "s" : name);
    const std::optional<Wide> part = unit ? scaled(number, *unit) : std::nullopt;
    if (!part || (name.empty() && !rest.empty())) {
      return fail(Errc::invalid, "{} is not a time; write it like 500ms, 30s, 5m, 1h30m or off",
                  quote(text));
    }
    total += *part;
    first = false;
  } while (!rest.empty());
  if (total > static_cast<Wide>(std::chrono::milliseconds(kMaxInterval).count())) {
    return fail(Errc::invalid, "the time {} is too long; the limit is {} days", quote(text),
                kMaxInterval.count());
  }
  if (total == 0 && lower.find_first_of(kDigits.substr(1)) != std::string::npos) {
    return fail(Errc::invalid, "the time {} is too short; use 1ms or more, or off", quote(text));
  }
  return std::chrono::milliseconds(static_cast<std::int64_t>(total));
}

Result<Epoch> parse_epoch(std::string_view text) {
  const auto number = whole_number<std::uint64_t>(text);
  if (!number) return fail(Errc::invalid, "{} is not an epoch; give its number", quote(text));
  return Epoch{*number};
}

Result<KeepRule> parse_keep_rule(std::string_view text) {
  const std::string lower = in_lower_case(text);
  KeepRule rule;
  if (lower == "all" || lower == "off") return rule;
  std::string_view rest = lower;
  do {
    const auto* term = std::ranges::find(kKeepTerms, take_word(rest, kLetters), &KeepTerm::name);
    const bool assigned = take_any_of(rest, "=") == "=";
    const auto count = whole_number<std::uint32_t>(take_word(rest, kDigits));
    if (term == kKeepTerms.end() || !assigned || !count || rule.*term->count != 0) {
      return fail(Errc::invalid,
                  "{} is not a keep rule; write 'all', or counts like last=10,daily=30 with each "
                  "of last, hourly, daily, weekly, monthly and yearly at most once",
                  quote(text));
    }
    rule.*term->count = *count;
    take_any_of(rest, ",");
  } while (!rest.empty());
  if (rule == KeepRule{}) {
    return fail(Errc::invalid,
                "the rule {} would keep no snapshot; use last=1, or 'all' to stop thinning",
                quote(text));
  }
  return rule;
}

std::string show_size(std::uint64_t bytes) {
  if (bytes < 1024) return fmt::format("{} B", bytes);
  double value = static_cast<double>(bytes) / 1024;
  std::size_t power = 0;
  for (; value >= 1023.95; ++power) value /= 1024;
  std::string number = fmt::format("{:.1f}", value);
  if (number.ends_with(".0")) number.resize(number.size() - 2);
  return fmt::format("{} {}iB", number, kSizePrefixes[power]);
}

}  // namespace varve
