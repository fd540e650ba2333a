// Every setting of a volume, a shard or the store. The format, the command line and the JSON all
// follow kSettings, so a new setting needs only its declaration here and the code that obeys it.
#pragma once

#include <map>
#include <variant>

#include "iouring/result.h"
#include "store/api/limits.h"
#include "store/api/types.h"

namespace varve {

using SettingValue = std::variant<std::uint64_t, std::chrono::milliseconds, CompressionChoice,
                                  KeepRule, Reservation, bool>;

struct Setting {
  enum class Scope : std::uint8_t { volume, shard, store };
  /// How people write the value. Several types may share one alternative of SettingValue.
  enum class Type : std::uint8_t {
    compression,
    percent,
    interval,
    keep_rule,
    reservation,
    size,
    count,
    on_off
  };

  /// Names the setting on disk, and is never used for another (docs/format.md).
  Tag tag = 0;
  Scope scope = Scope::volume;
  Type type = Type::percent;
  SettingValue initial;
  /// The limits of a number, or of an interval in milliseconds. Zero is allowed besides.
  std::uint64_t min = 0;
  std::uint64_t max = 0;
  std::string_view flag;
  std::string_view json_name;
  std::string_view help;
  /// What `set` and `stat` print before the value. If there is an `initial_phrase`, they print only
  /// that for the initial value.
  std::string_view phrase;
  std::string_view initial_phrase;
  /// A clone starts with its origin's value, and a send copies it.
  bool is_inherited = false;
  /// Under access rules, only an administrator may change it.
  bool is_for_admins = false;

  /// Fails if the value has another type, or is past the limits.
  [[nodiscard]] Result<> check(const SettingValue& value) const;
};

/// A setting whose values have the type T.
template <typename T>
struct SettingOf : Setting {};

inline constexpr SettingOf<CompressionChoice> kCompress{
    {.tag = 1,
     .scope = Setting::Scope::volume,
     .type = Setting::Type::compression,
     .initial = CompressionChoice{},
     .flag = "--compress",
     .json_name = "compress",
     .help = "For new writes: auto, none, lz4, lz4hc, zstd or zstd:LEVEL (1 to 19)",
     .phrase = "compression",
     .is_inherited = true}};

inline constexpr SettingOf<std::uint64_t> kMinSaving{
    {.tag = 2,
     .scope = Setting::Scope::volume,
     .type = Setting::Type::percent,
     .initial = std::uint64_t{Packing{}.min_saving_percent},
     .max = Packing::kMaxSavingPercent,
     .flag = "--min-saving",
     .json_name = "min_saving_percent",
     .help = "Keep a chunk raw unless compression saves more (at first: 6)",
     .phrase = "chunks stay raw unless they shrink by over",
     .is_inherited = true}};

inline constexpr SettingOf<std::chrono::milliseconds> kCommitEvery{
    {.tag = 3,
     .scope = Setting::Scope::shard,
     .type = Setting::Type::interval,
     .initial = std::chrono::milliseconds{},
     .min = kMinCommitEvery.count(),
     .max = std::chrono::milliseconds(kMaxInterval).count(),
     .flag = "--commit-every",
     .json_name = "commit_every_ms",
     .help = "A server commits the shard this often, if it has changed; 'off' ends that",
     .phrase = "commit every",
     .initial_phrase = "no timed commits"}};

inline constexpr SettingOf<KeepRule> kKeep{
    {.tag = 4,
     .scope = Setting::Scope::shard,
     .type = Setting::Type::keep_rule,
     .initial = KeepRule{},
     .flag = "--keep",
     .json_name = "keep",
     .help = "Counts for last, hourly, daily, weekly, monthly and yearly; or 'all'",
     .phrase = "keep"}};

inline constexpr SettingOf<std::chrono::milliseconds> kScrubEvery{
    {.tag = 5,
     .scope = Setting::Scope::store,
     .type = Setting::Type::interval,
     .initial = std::chrono::milliseconds{},
     .min = 1000,
     .max = std::chrono::milliseconds(kMaxInterval).count(),
     .flag = "--scrub-every",
     .json_name = "scrub_every_ms",
     .help = "A server scrubs the whole store this often; 'off' ends that",
     .phrase = "scrub every",
     .initial_phrase = "no scheduled scrubs"}};
/// What a store gets when it is formatted.
inline constexpr std::chrono::days kUsualScrubInterval{30};

inline constexpr SettingOf<Reservation> kReserve{
    {.tag = 6,
     .scope = Setting::Scope::volume,
     .type = Setting::Type::reservation,
     .initial = Reservation{},
     .flag = "--reserve",
     .json_name = "reserve_bytes",
     .help = "Set space aside, so that this much can always be written; 'full' for all, or 'off'",
     .phrase = "reserve",
     .initial_phrase = "no reservation",
     .is_for_admins = true}};

inline constexpr SettingOf<std::uint64_t> kQuota{
    {.tag = 7,
     .scope = Setting::Scope::volume,
     .type = Setting::Type::size,
     .initial = std::uint64_t{0},
     .min = 64 * kKiB,
     .max = kMaxVolumeBytes,
     .flag = "--quota",
     .json_name = "quota_bytes",
     .help = "The most space that the volume and its snapshots may use, or 'off'",
     .phrase = "quota",
     .initial_phrase = "no quota",
     .is_for_admins = true}};

inline constexpr SettingOf<std::uint64_t> kLimitIops{
    {.tag = 8,
     .scope = Setting::Scope::volume,
     .type = Setting::Type::count,
     .initial = std::uint64_t{0},
     .min = 1,
     .max = 1'000'000'000,
     .flag = "--limit-iops",
     .json_name = "limit_iops",
     .help = "The most requests a second to the volume and its snapshots, or 'off'",
     .phrase = "requests a second up to",
     .initial_phrase = "no limit on requests",
     .is_for_admins = true}};

inline constexpr SettingOf<std::uint64_t> kLimitBandwidth{
    {.tag = 9,
     .scope = Setting::Scope::volume,
     .type = Setting::Type::size,
     .initial = std::uint64_t{0},
     .min = 4 * kKiB,
     .max = kMaxVolumeBytes,
     .flag = "--limit-bandwidth",
     .json_name = "limit_bytes_per_second",
     .help = "The most bytes a second to and from the volume and its snapshots, or 'off'",
     .phrase = "bytes a second up to",
     .initial_phrase = "no limit on bandwidth",
     .is_for_admins = true}};

inline constexpr SettingOf<bool> kExclusive{
    {.tag = 10,
     .scope = Setting::Scope::volume,
     .type = Setting::Type::on_off,
     .initial = false,
     .flag = "--exclusive",
     .json_name = "exclusive",
     .help = "Let only one client at a time open the volume for writing",
     .phrase = "exclusive"}};

inline constexpr auto kSettings =
    std::to_array<const Setting*>({&kCompress, &kMinSaving, &kCommitEvery, &kKeep, &kScrubEvery,
                                   &kReserve, &kQuota, &kLimitIops, &kLimitBandwidth, &kExclusive});

/// Values for some of the settings: `Settings(kMinSaving, 10).set(kKeep, {.last = 3})`.
class Settings {
 public:
  Settings() = default;
  template <typename T>
  Settings(const SettingOf<T>& setting, std::type_identity_t<T> value) {
    set(setting, value);
  }

  [[nodiscard]] bool has(const Setting& setting) const { return values_.contains(setting.tag); }
  /// Both give the initial value of a setting that has none here.
  [[nodiscard]] const SettingValue& value(const Setting& setting) const;
  template <typename T>
  [[nodiscard]] T get(const SettingOf<T>& setting) const {
    return std::get<T>(value(setting));
  }

  Settings& set_value(const Setting& setting, const SettingValue& value);
  template <typename T>
  Settings& set(const SettingOf<T>& setting, std::type_identity_t<T> value) {
    return set_value(setting, value);
  }
  /// Takes over every value that `changes` has, the unknown ones included.
  void update(const Settings& changes);

  /// The known settings of that scope.
  [[nodiscard]] Settings only(Setting::Scope scope) const;
  /// Those that a clone or a copy takes over.
  [[nodiscard]] Settings inherited() const;
  [[nodiscard]] Result<> check() const;
  [[nodiscard]] Packing packing() const;
  bool operator==(const Settings&) const = default;

  UnknownFields unknown;

 private:
  std::map<Tag, SettingValue> values_;
};

}  // namespace varve
