// The grammar of volume names, labels and export names.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "iouring/result.h"
#include "store/api/types.h"

namespace varve {

/// `disk`, `disk@7`, `disk@nightly`, `disk@hce` or `disk+9`, taken apart.
struct ExportName {
  enum class Kind : std::uint8_t { staging, snapshot, label, hce, future };

  /// A volume or, for an epoch command, a shard. Empty means the only volume.
  std::string name;
  Kind kind = Kind::staging;
  Epoch epoch{};      ///< For snapshot and future.
  std::string label;  ///< For label.
  /// For snapshot: the one with this nonce, in any shard, even if dropped while it is being read.
  std::optional<std::uint64_t> nonce;
  /// For staging: as the holder of this lease sees it.
  LeaseId lease{};
  /// For staging: writes go to the batch that this writer has open (store/rounds.h).
  BatchWriterId batch_writer{};
  /// If this volume still exists, it is meant, whatever its name is now.
  VolumeId volume{};
  /// For staging and future: the export takes no writes.
  bool is_read_only = false;
};

[[nodiscard]] Result<ExportName> parse_export_name(std::string_view text);
[[nodiscard]] std::string to_string(const ExportName& name);

/// For volumes and shards: UTF-8 without control characters, `@` or `+`.
[[nodiscard]] Result<> check_name(std::string_view name);
/// Like a name, but neither a number nor `hce`.
[[nodiscard]] Result<> check_label(std::string_view label);

/// The message about a missing volume ends with the first of these and a list, or with the second.
inline constexpr std::string_view kVolumeListHint = "; the store has ";
inline constexpr std::string_view kLongVolumeListHint = "; `varve list` shows them";

/// Anyone's text, made fit for a one-line message: in quotes, cut short, and with control
/// characters and bytes that are not UTF-8 escaped.
[[nodiscard]] std::string quote(std::string_view text);

}  // namespace varve
