// What follows `+chunks/` in an export's name: a plain export name, perhaps behind a qualifier.
//
//   +nonce=N+disk@7   that very snapshot, even if it was dropped while someone is reading it
//   +lease=N+disk     the staging epoch, for the holder of its lease
#pragma once

#include <charconv>
#include <string>

#include "store/api/names.h"

namespace varve::wire {

inline constexpr std::string_view kNonceQualifier = "+nonce=";
inline constexpr std::string_view kLeaseQualifier = "+lease=";

[[nodiscard]] inline std::string qualified_name(const ExportName& name) {
  if (name.lease != LeaseId{})
    return fmt::format("{}{}+{}", kLeaseQualifier, raw(name.lease), to_string(name));
  if (name.nonce) return fmt::format("{}{}+{}", kNonceQualifier, *name.nonce, to_string(name));
  return to_string(name);
}

[[nodiscard]] inline Result<ExportName> parse_qualified_name(std::string_view text) {
  static_assert(kNonceQualifier.size() == kLeaseQualifier.size());
  const bool has_lease = text.starts_with(kLeaseQualifier);
  if (!has_lease && !text.starts_with(kNonceQualifier)) return parse_export_name(text);
  std::uint64_t number = 0;
  const auto [end, error] =
      std::from_chars(text.begin() + kLeaseQualifier.size(), text.end(), number);
  const std::string_view rest(end, text.end());
  Result<ExportName> name = parse_export_name(rest.substr(rest.empty() ? 0 : 1));
  if (error != std::errc() || !rest.starts_with('+') || !name || name->name.empty() ||
      name->kind != (has_lease ? ExportName::Kind::staging : ExportName::Kind::snapshot)) {
    return fail(Errc::invalid, "{} is not a qualified export name", quote(text));
  }
  if (has_lease) name->lease = LeaseId{number};
  if (!has_lease) name->nonce = number;
  return name;
}

}  // namespace varve::wire
