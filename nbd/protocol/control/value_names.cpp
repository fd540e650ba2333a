#include "nbd/protocol/control/value_names.h"

#include <algorithm>
#include <array>
#include <charconv>

namespace varve {
namespace {

// Each is in the order of its enumeration.
constexpr std::array<std::string_view, 5> kCompressionNames{"auto", "none", "lz4", "lz4hc", "zstd"};
constexpr std::array<std::string_view, 4> kHalfStateNames{"current", "syncing", "missing",
                                                          "failed"};
constexpr std::array<std::string_view, 10> kErrcNames{
    "invalid",  "not_found", "exists",  "busy",        "not_permitted",
    "no_space", "io",        "corrupt", "unsupported", "closed"};

static_assert(kCompressionNames.size() == raw(Compression::zstd) + 1U);
static_assert(kHalfStateNames.size() == raw(HalfInfo::State::failed) + 1U);
static_assert(kErrcNames.size() == raw(Errc::closed) + 1U);

std::optional<std::uint8_t> small_number(std::string_view digits, std::uint8_t max) {
  std::uint8_t value = 0;
  const auto [end, error] = std::from_chars(digits.begin(), digits.end(), value);
  if (error != std::errc() || end != digits.end() || value > max) return std::nullopt;
  return value;
}

}  // namespace

std::string_view name_for(Compression mode) { return kCompressionNames.at(raw(mode)); }
std::string_view name_for(HalfInfo::State state) { return kHalfStateNames.at(raw(state)); }
std::string_view name_for(Errc code) { return kErrcNames.at(raw(code)); }

std::string name_for(Compression mode, std::uint8_t level) {
  return level == 0 ? std::string(name_for(mode)) : fmt::format("{}:{}", name_for(mode), level);
}

Result<Packing> parse_compression(std::string_view word) {
  if (constexpr std::string_view kZstd = "zstd:"; word.starts_with(kZstd)) {
    const std::uint8_t level =
        small_number(word.substr(kZstd.size()), Packing::kMaxZstdLevel).value_or(0);
    if (level > 0) return Packing{Compression::zstd, level};
    return fail(Errc::invalid, "{} has no level from 1 to {}; give one as in zstd:9", quote(word),
                Packing::kMaxZstdLevel);
  }
  const auto* found = std::ranges::find(kCompressionNames, word);
  if (found == kCompressionNames.end()) {
    return fail(Errc::invalid,
                "{} is not a compression mode; use auto, none, lz4, lz4hc, zstd or zstd:LEVEL",
                quote(word));
  }
  return Packing{static_cast<Compression>(found - kCompressionNames.begin())};
}

Result<std::uint8_t> parse_saving(std::string_view text) {
  const std::optional<std::uint8_t> percent = small_number(
      text.substr(0, text.size() - (text.ends_with('%') ? 1 : 0)), Packing::kMaxSavingPercent);
  if (percent) return *percent;
  return fail(Errc::invalid, "{} is not a saving; give a whole percentage from 0 to {}",
              quote(text), Packing::kMaxSavingPercent);
}

Errc parse_errc(std::string_view word) {
  const auto* found = std::ranges::find(kErrcNames, word);
  return found == kErrcNames.end() ? Errc::io : static_cast<Errc>(found - kErrcNames.begin());
}

Result<ExportName> parse_named_export(std::string_view text) {
  Result<ExportName> parsed = parse_export_name(text);
  VARVE_TRY(parsed);
  VARVE_TRY(check_name(parsed->name));
  return parsed;
}

Result<ExportName> parse_snapshot_name(std::string_view text) {
  Result<ExportName> parsed = parse_named_export(text);
  VARVE_TRY(parsed);
  if (parsed->kind == ExportName::Kind::staging || parsed->kind == ExportName::Kind::future) {
    return fail(Errc::invalid, "{} is not a snapshot; name one by epoch or label, as in {}",
                quote(text), quote(parsed->name + "@7"));
  }
  return parsed;
}

}  // namespace varve
