// What follows `+chunks/` in an export's name: a plain export name, perhaps behind a qualifier.
//
//   +nonce=N+disk@7   that very snapshot, even if it was dropped while someone is reading it
//   +lease=N+disk     the staging epoch, for the holder of its lease
//   +batch=N+disk     whichever batch the writer N has open
#pragma once

#include <charconv>
#include <string>

#include "store/api/names.h"

namespace varve::wire {

inline constexpr std::string_view kNonceQualifier = "+nonce=";
inline constexpr std::string_view kLeaseQualifier = "+lease=";
inline constexpr std::string_view kBatchQualifier = "+batch=";

[[nodiscard]] inline std::string qualified_name(const ExportName& name) {
  const auto behind = [&name](std::string_view qualifier, std::uint64_t number) {
    return fmt::format("{}{}+{}", qualifier, number, to_string(name));
  };
  if (name.lease != LeaseId{}) return behind(kLeaseQualifier, raw(name.lease));
  if (name.batch_writer != BatchWriterId{}) return behind(kBatchQualifier, raw(name.batch_writer));
  return name.nonce ? behind(kNonceQualifier, *name.nonce) : to_string(name);
}

[[nodiscard]] inline Result<ExportName> parse_qualified_name(std::string_view text) {
  static_assert(kNonceQualifier.size() == kLeaseQualifier.size() &&
                kNonceQualifier.size() == kBatchQualifier.size());
  const std::string_view qualifier = text.substr(0, kNonceQualifier.size());
  const bool has_nonce = qualifier == kNonceQualifier;
  if (!has_nonce && qualifier != kLeaseQualifier && qualifier != kBatchQualifier) {
    return parse_export_name(text);
  }
  std::uint64_t number = 0;
  const auto [end, error] = std::from_chars(qualifier.end(), text.end(), number);
  const std::string_view rest(end, text.end());
  Result<ExportName> name = parse_export_name(rest.substr(rest.empty() ? 0 : 1));
  if (error != std::errc() || !rest.starts_with('+') || !name || name->name.empty() ||
      name->kind != (has_nonce ? ExportName::Kind::snapshot : ExportName::Kind::staging) ||
      (!has_nonce && number == 0)) {
    return fail(Errc::invalid, "{} is not a qualified export name", quote(text));
  }
  if (has_nonce) name->nonce = number;
  if (qualifier == kLeaseQualifier) name->lease = LeaseId{number};
  if (qualifier == kBatchQualifier) name->batch_writer = BatchWriterId{number};
  return name;
}

}  // namespace varve::wire
