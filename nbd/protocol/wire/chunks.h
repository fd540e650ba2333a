// Stored chunks as ordinary NBD requests on a reserved export, `+chunks/` and an export's name.
//
//   - A WRITE at kBundleOffset carries one bundle (store/chunk/bundle.h), and stores it.
//   - A WRITE at kQueryOffset carries ranges. The next READ at kBundleOffset returns an answer: a
//     header, a bundle that tiles those ranges, and zeroes, which a structured reply leaves out.
//     The two may be sent together, and many such pairs without waiting.
//   - A READ that follows no query returns only the header.
//   - A WRITE at kImportOffset carries one ImportStep. The next READ there returns text, padded
//     with zeroes: who is in the way, or nothing if the step was taken.
#pragma once

#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "nbd/protocol/wire/bytes.h"
#include "store/api/types.h"

namespace varve::wire {

/// No volume's name can start like this.
inline constexpr std::string_view kChunkExportPrefix = "+chunks/";
inline constexpr std::uint64_t kChunkExportBytes = 8 * kMiB;
inline constexpr std::uint64_t kBundleOffset = 0;
inline constexpr std::uint64_t kQueryOffset = 4 * kMiB;
inline constexpr std::uint64_t kImportOffset = 6 * kMiB;
inline constexpr std::size_t kAnswerHeaderBytes = 36;

/// See the calls for imports in store/disk.h.
enum class ImportStep : std::uint8_t { claim = 1, claim_by_force = 2, begin = 3, finish = 4 };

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

}  // namespace varve::wire
