// Stored chunks as ordinary NBD requests on a reserved export, `+chunks/` and an export's name.
//
//   - A WRITE at kBundleOffset carries one bundle (store/chunk/bundle.h), and stores it.
//   - A WRITE at kQueryOffset carries ranges. The next READ at kBundleOffset returns an answer: a
//     header, a bundle that tiles those ranges, and zeroes, which a structured reply leaves out.
//     The two may be sent together, and many such pairs without waiting.
//   - A READ that follows no query returns only the header, and perhaps kHasRoomMark.
//   - A WRITE at kImportOffset carries one ImportStep. The next READ there returns text, padded
//     with zeroes: who is in the way, or nothing if the step was taken. After a bundle was refused,
//     it returns the cause of that.
#pragma once

#include <charconv>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "nbd/protocol/wire/bytes.h"
#include "store/api/names.h"
#include "store/api/types.h"

namespace varve::wire {

/// No volume's name can start like this.
inline constexpr std::string_view kChunkExportPrefix = "+chunks/";
inline constexpr std::uint64_t kChunkExportBytes = 8 * kMiB;
inline constexpr std::uint64_t kBundleOffset = 0;
inline constexpr std::uint64_t kQueryOffset = 4 * kMiB;
inline constexpr std::uint64_t kImportOffset = 6 * kMiB;
inline constexpr std::size_t kAnswerHeaderBytes = 36;

/// The volume would easily fit into the store without compression.
inline constexpr std::byte kHasRoomMark{1};

/// See the calls of these names in store/disk.h.
enum class ImportStep : std::uint8_t {
  claim = 1,
  claim_by_force = 2,
  begin = 3,
  finish = 4,
  admit_writer = 5
};

/// What a client may want to know of the export behind the chunks.
struct VolumeProperties {
  std::uint64_t size_bytes = 0;
  bool is_read_only = false;
  Packing packing;
};

struct AnswerHeader {
  std::uint32_t bundle_bytes = 0;
  VolumeProperties volume;
  /// A hole beyond the ranges, which the client need not ask for. Often empty.
  Range hole_ahead;
};

void append_answer_header(Message& message, const AnswerHeader& header);
/// Nothing unless `answer` starts with a header, and holds all of its bundle.
[[nodiscard]] std::optional<AnswerHeader> parse_answer_header(Bytes answer);

/// The ranges must ascend. Each is two varints: the gap since the one before, and the length.
[[nodiscard]] Message encode_query(std::span<const Range> ranges);
[[nodiscard]] std::optional<std::vector<Range>> parse_query(Bytes query);

// What follows `+chunks/` in an export's name: a plain export name, perhaps behind a qualifier.
//
//   +nonce=N+disk@7   that very snapshot, even if it was dropped while someone is reading it
//   +lease=N+disk     the staging epoch, for the holder of its lease
//   +batch=N+disk     whichever batch the writer N has open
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
