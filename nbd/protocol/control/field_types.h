// The types of value that messages are made of, and how the store's own types look in JSON. The
// names of these fields are part of the interface: scripts read them.
#pragma once

#include "nbd/protocol/control/json_codec.h"
#include "store/api/names.h"
#include "store/api/reports.h"
#include "store/api/setting_text.h"

namespace varve {

[[nodiscard]] Result<> check_absolute_path(std::string_view path);
/// For what follows the `@` in the name of a snapshot.
[[nodiscard]] Result<> check_epoch_or_label(std::string_view text);

/// Of a volume or a shard.
using Name = CheckedText<check_name>;
using OptionalName = CheckedText<check_name, true>;
using OptionalLabel = CheckedText<check_label, true>;
using OptionalEpochOrLabel = CheckedText<check_epoch_or_label, true>;
using AbsolutePath = CheckedText<check_absolute_path>;
/// `disk@7`, `disk@nightly` or `disk@hce`.
struct SnapshotName : ExportName {};

/// Like parse_export_name(), but the volume or shard must be named.
[[nodiscard]] Result<ExportName> parse_named_export(std::string_view text);
[[nodiscard]] Result<SnapshotName> parse_snapshot_name(std::string_view text);
[[nodiscard]] Result<CompressionChoice> parse_compression(std::string_view word);

[[nodiscard]] std::string_view name_for(HalfInfo::State state);
[[nodiscard]] std::string_view name_for(Parent::Relation relation);
/// Such as `2024-05-01T12:00:00Z`.
[[nodiscard]] std::string iso_time(WallTime time);

/// To two decimal places, and 1 if nothing is stored.
[[nodiscard]] double compression_ratio(const Usage& usage);
[[nodiscard]] bool is_degraded(const StoreInfo& store);
/// Every setting of the scope, with its initial value where `settings` has none.
[[nodiscard]] Settings all_settings_of(Setting::Scope scope, const Settings& settings);

/// `names` are in the order of the enumeration.
template <typename Enum>
void named_field(JsonCodec& codec, std::string_view key, Enum& item,
                 std::span<const std::string_view> names) {
  std::string name(names[raw(item)]);
  codec.field(key, name);
  const auto found = std::ranges::find(names, name);
  if (found != names.end()) {
    item = static_cast<Enum>(found - names.begin());
  } else {
    codec.check(
        fail(Errc::unsupported, "this release of varve does not know the {} {}", key, quote(name)));
  }
}

void convert(JsonCodec& codec, ExportName& name);
void convert(JsonCodec& codec, SnapshotName& name);
void convert(JsonCodec& codec, std::chrono::milliseconds& time);
/// In seconds since 1970.
void convert(JsonCodec& codec, WallTime& time);
void convert(JsonCodec& codec, CompressionChoice& choice);
/// Only its bytes.
void convert(JsonCodec& codec, Reservation& reservation);
/// `[offset, length]`.
void convert(JsonCodec& codec, Range& range);
/// `[epoch, nonce, time, label]`.
void convert(JsonCodec& codec, SnapshotInfo& snapshot);

void fields(JsonCodec& codec, KeepRule& rule);
/// A field for each setting that has a value.
void fields(JsonCodec& codec, Settings& settings);
void fields(JsonCodec& codec, HalfInfo& half);
void fields(JsonCodec& codec, Parent& parent);
void fields(JsonCodec& codec, ScrubTotals& scrub);
void fields(JsonCodec& codec, SplitProgress& split);
void fields(JsonCodec& codec, PinnedSpace& pinned);
void fields(JsonCodec& codec, Lineage& lineage);
void fields(JsonCodec& codec, SnapshotOfLineage& snapshot);
void fields(JsonCodec& codec, StoreInfo& store);
void fields(JsonCodec& codec, VolumeInfo& volume);
void fields(JsonCodec& codec, Usage& usage);
void fields(JsonCodec& codec, Run& run);
void fields(JsonCodec& codec, Damage& damage);
void fields(JsonCodec& codec, CheckReport& report);

}  // namespace varve
