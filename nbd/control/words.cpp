#include "nbd/control/words.h"

#include <algorithm>
#include <array>

namespace varve {
namespace {

// Each is in the order of its enumeration.
constexpr std::array<std::string_view, 5> kCompressionWords{"auto", "none", "lz4", "lz4hc", "zstd"};
constexpr std::array<std::string_view, 4> kCopyWords{"current", "syncing", "missing", "failed"};
constexpr std::array<std::string_view, 10> kErrcWords{
    "invalid",  "not_found", "exists",  "busy",        "not_permitted",
    "no_space", "io",        "corrupt", "unsupported", "closed"};

static_assert(kCompressionWords.size() == raw(Compression::zstd) + 1U);
static_assert(kCopyWords.size() == raw(CopyInfo::State::failed) + 1U);
static_assert(kErrcWords.size() == raw(Errc::closed) + 1U);

}  // namespace

std::string_view word_for(Compression mode) { return kCompressionWords.at(raw(mode)); }
std::string_view word_for(CopyInfo::State state) { return kCopyWords.at(raw(state)); }
std::string_view word_for(Errc code) { return kErrcWords.at(raw(code)); }

Result<Compression> parse_compression(std::string_view word) {
  const auto* found = std::ranges::find(kCompressionWords, word);
  if (found == kCompressionWords.end()) {
    return fail(Errc::invalid, "{} is not a compression mode; use auto, none, lz4, lz4hc or zstd",
                quote(word));
  }
  return static_cast<Compression>(found - kCompressionWords.begin());
}

Errc parse_errc(std::string_view word) {
  const auto* found = std::ranges::find(kErrcWords, word);
  return found == kErrcWords.end() ? Errc::io : static_cast<Errc>(found - kErrcWords.begin());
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
