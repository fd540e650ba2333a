#include "nbd/protocol/control/field_types.h"

#include <array>
#include <climits>
#include <cmath>
#include <ctime>

#include "nbd/protocol/wire/text.h"
#include "store/api/limits.h"

namespace varve {
namespace {

constexpr const char* kIsoTimeFormat = "%FT%TZ";

// Each is in the order of its enumeration.
constexpr std::array<std::string_view, 4> kHalfStateNames{"current", "syncing", "missing",
                                                          "failed"};
constexpr std::array<std::string_view, 2> kRelationNames{"copied", "detached"};

static_assert(kHalfStateNames.size() == raw(HalfInfo::State::failed) + 1U);

/// For a value that is a string in JSON. `text` is how it reads now.
template <typename T>
void convert_text(JsonCodec& codec, T& item, std::string text,
                  Result<T> (*parse)(std::string_view)) {
  codec.value(text);
  if (codec.is_reading()) codec.check(parse(text).map([&](const T& parsed) { item = parsed; }));
}

/// A time that is not known is empty.
void time_field(JsonCodec& codec, std::string_view key, WallTime& time) {
  std::string text = time == WallTime() ? "" : iso_time(time);
  codec.field(key, text);
  if (std::tm parts{}; ::strptime(text.c_str(), kIsoTimeFormat, &parts) != nullptr) {
    time = WallTime(std::chrono::seconds(::timegm(&parts)));
  }
}

/// For one that the first release lacks.
template <typename T>
void later_field(JsonCodec& codec, std::string_view key, T& item) {
  if (codec.has(key, true)) codec.field(key, item);
}

template <typename T>
void nullable_field(JsonCodec& codec, std::string_view key, std::optional<T>& item) {
  codec.field(key, item);
  if (!item) codec.derived(key, nullptr);
}

}  // namespace

Result<> check_absolute_path(std::string_view path) {
  if (path.starts_with('/') && path.size() < PATH_MAX && path.find('\0') == path.npos) return {};
  return fail(Errc::invalid, "{} is not an absolute path", quote(path));
}

Result<> check_epoch_or_label(std::string_view text) {
  if (parse_export_name(fmt::format("@{}", text))) return {};
  return fail(Errc::invalid, "{} is not an epoch; give its number, its label or hce", quote(text));
}

Result<ExportName> parse_named_export(std::string_view text) {
  Result<ExportName> parsed = parse_export_name(text);
  VARVE_TRY(parsed);
  VARVE_TRY(check_name(parsed->name));
  return parsed;
}

Result<SnapshotName> parse_snapshot_name(std::string_view text) {
  const Result<ExportName> parsed = parse_named_export(text);
  VARVE_TRY(parsed);
  if (parsed->kind == ExportName::Kind::staging || parsed->kind == ExportName::Kind::future) {
    return fail(Errc::invalid, "{} is not a snapshot; name one by epoch or label, as in {}",
                quote(text), quote(parsed->name + "@7"));
  }
  return SnapshotName{*parsed};
}

Result<CompressionChoice> parse_compression(std::string_view word) {
  if (constexpr std::string_view kZstd = "zstd:"; word.starts_with(kZstd)) {
    const std::uint8_t level = whole_number<std::uint8_t>(word.substr(kZstd.size())).value_or(0);
    if (level > 0 && level <= Packing::kMaxZstdLevel)
      return CompressionChoice{Compression::zstd, level};
    return fail(Errc::invalid, "{} has no level from 1 to {}; give one as in zstd:9", quote(word),
                Packing::kMaxZstdLevel);
  }
  const auto* found = std::ranges::find(kCompressionNames, word);
  if (found == kCompressionNames.end()) {
    return fail(Errc::invalid,
                "{} is not a compression mode; use auto, none, lz4, lz4hc, zstd or zstd:LEVEL",
                quote(word));
  }
  return CompressionChoice{static_cast<Compression>(found - kCompressionNames.begin())};
}

std::string_view name_for(HalfInfo::State state) { return kHalfStateNames.at(raw(state)); }
std::string_view name_for(Parent::Relation relation) { return kRelationNames.at(raw(relation)); }

std::string iso_time(WallTime time) {
  const std::time_t seconds = time.time_since_epoch().count();
  std::tm parts{};
  std::array<char, 64> text{};
  if (::gmtime_r(&seconds, &parts) == nullptr) return "";
  return {text.data(), std::strftime(text.data(), text.size(), kIsoTimeFormat, &parts)};
}

double compression_ratio(const Usage& usage) {
  if (usage.stored_bytes == 0) return 1;
  const auto logical = static_cast<double>(usage.logical_bytes);
  return std::round(logical / static_cast<double>(usage.stored_bytes) * 100) / 100;
}

bool is_degraded(const StoreInfo& store) {
  return std::ranges::any_of(
      store.halves, [](const HalfInfo& half) { return half.state != HalfInfo::State::current; });
}

Settings all_settings_of(Setting::Scope scope, const Settings& settings) {
  Settings all;
  for (const Setting* setting : kSettings) {
    if (setting->scope == scope) all.set_value(*setting, settings.value(*setting));
  }
  return all;
}

void convert(JsonCodec& codec, ExportName& name) {
  convert_text(codec, name, to_string(name), parse_named_export);
}

void convert(JsonCodec& codec, SnapshotName& name) {
  convert_text(codec, name, to_string(name), parse_snapshot_name);
}

void convert(JsonCodec& codec, CompressionChoice& choice) {
  convert_text(codec, choice, name_for(choice), parse_compression);
}

void convert(JsonCodec& codec, std::chrono::milliseconds& time) {
  auto count = static_cast<std::uint64_t>(time.count());
  codec.value(count);
  time = std::chrono::milliseconds(std::min<std::uint64_t>(count, INT64_MAX));
}

void convert(JsonCodec& codec, WallTime& time) {
  auto seconds = static_cast<std::uint64_t>(time.time_since_epoch().count());
  codec.value(seconds);
  time = WallTime(std::chrono::seconds(std::min<std::uint64_t>(seconds, kLatestTime.count())));
}

void convert(JsonCodec& codec, Reservation& reservation) { codec.value(reservation.bytes); }

void convert(JsonCodec& codec, Range& range) { codec.row(range.offset, range.length); }

void convert(JsonCodec& codec, SnapshotInfo& snapshot) {
  codec.row(snapshot.epoch, snapshot.nonce, snapshot.time, snapshot.label);
}

void fields(JsonCodec& codec, KeepRule& rule) {
  for (const KeepTerm& term : kKeepTerms) {
    if (codec.has(term.name, rule.*term.count != 0)) codec.field(term.name, rule.*term.count);
  }
}

void fields(JsonCodec& codec, Settings& settings) {
  for (const Setting* setting : kSettings) {
    if (!codec.has(setting->json_name, settings.has(*setting))) continue;
    SettingValue value = settings.value(*setting);
    codec.field(setting->json_name, value);
    if (auto* reservation = std::get_if<Reservation>(&value))
      codec.field("reserve_full", reservation->is_full);
    codec.check(setting->check(value));
    settings.set_value(*setting, value);
  }
}

void fields(JsonCodec& codec, HalfInfo& half) {
  codec.field("path", half.path);
  named_field(codec, "state", half.state, kHalfStateNames);
}

void fields(JsonCodec& codec, Parent& parent) {
  named_field(codec, "relation", parent.relation, kRelationNames);
  codec.field("path", parent.path);
  time_field(codec, "since", parent.since);
}

void fields(JsonCodec& codec, ScrubTotals& scrub) {
  time_field(codec, "time", scrub.time);
  codec.field("checked_bytes", scrub.checked_bytes);
  codec.field("damage_found", scrub.damage_found);
  codec.field("damage_repaired", scrub.damage_repaired);
  codec.derived("damage_remaining", scrub.damage_found - scrub.damage_repaired);
}

void fields(JsonCodec& codec, SplitProgress& split) {
  codec.field("done_bytes", split.done_bytes);
  codec.field("obstacle", split.obstacle);
}

void fields(JsonCodec& codec, PinnedSpace& pinned) {
  codec.field("name", pinned.name);
  codec.field("removed", pinned.is_removed);
  codec.field("bytes", pinned.bytes);
  codec.field("clones", pinned.clones);
}

void fields(JsonCodec& codec, Lineage& lineage) {
  codec.field("id", lineage.id);
  codec.field("renamed_in", lineage.renamed_in);
}

void fields(JsonCodec& codec, SnapshotOfLineage& snapshot) {
  codec.field("lineage", snapshot.lineage);
  codec.field("epoch", snapshot.epoch);
  codec.field("nonce", snapshot.nonce);
}

void fields(JsonCodec& codec, StoreInfo& store) {
  // The first release leaves this out, and knows only format 1.
  if (codec.is_reading()) store.format = 1;
  later_field(codec, "format", store.format);
  codec.field("id", store.id);
  codec.field("size_bytes", store.size_bytes);
  codec.field("segment_bytes", store.segment_bytes);
  codec.field("used_bytes", store.used_bytes);
  codec.field("index_bytes", store.index_bytes);
  codec.field("free_bytes", store.free_bytes);
  later_field(codec, "reserved_bytes", store.reserved_bytes);
  codec.field("device_bytes_written", store.device_bytes_written);
  codec.field("checksum_errors", store.checksum_errors);
  codec.field("garbage_bytes", store.garbage_bytes);
  codec.field("reclaiming", store.reclaiming);
  codec.field("failure", store.failure);
  codec.field("copies", store.halves);
  nullable_field(codec, "parent", store.parent);
  if (!codec.is_reading()) store.settings = all_settings_of(Setting::Scope::store, store.settings);
  fields(codec, store.settings);
  nullable_field(codec, "last_scrub", store.last_scrub);
  nullable_field(codec, "current_scrub", store.current_scrub);
  codec.derived("degraded", is_degraded(store));
}

void fields(JsonCodec& codec, VolumeInfo& volume) {
  codec.field("name", volume.name);
  codec.field("shard", volume.shard);
  codec.field("size_bytes", volume.size_bytes);
  codec.field("origin", volume.origin);
  codec.field("clients", volume.clients);
  codec.field("incomplete", volume.is_incomplete);
  codec.field("importing", volume.is_importing);
  codec.field("used_bytes", volume.used_bytes);
  nullable_field(codec, "split", volume.split);
  later_field(codec, "set_aside_bytes", volume.set_aside_bytes);
  later_field(codec, "writer", volume.writer);
  later_field(codec, "evicted", volume.evicted);
  later_field(codec, "current_iops", volume.load.requests_per_second);
  later_field(codec, "current_bytes_per_second", volume.load.bytes_per_second);
  volume.settings = all_settings_of(Setting::Scope::volume, volume.settings);
  fields(codec, volume.settings);
}

void fields(JsonCodec& codec, Usage& usage) {
  codec.field("logical_bytes", usage.logical_bytes);
  codec.field("stored_bytes", usage.stored_bytes);
  codec.derived("compression_ratio", compression_ratio(usage));
}

void fields(JsonCodec& codec, Run& run) {
  codec.field("offset", run.range.offset);
  codec.field("length", run.range.length);
  codec.field("zero", run.zero);
}

void fields(JsonCodec& codec, Damage& damage) {
  codec.field("what", damage.what);
  codec.field("volume", damage.volume);
  codec.field("offset", damage.range.offset);
  codec.field("length", damage.range.length);
  codec.field("epochs", damage.epochs);
  codec.field("repaired", damage.repaired);
}

void fields(JsonCodec& codec, CheckReport& report) {
  codec.field("checked_bytes", report.checked_bytes);
  codec.field("damage_found", report.damage_found);
  codec.field("damage_repaired", report.damage_repaired);
  codec.field("damage", report.damage);
  codec.derived("damage_remaining", report.damage_found - report.damage_repaired);
}

}  // namespace varve
