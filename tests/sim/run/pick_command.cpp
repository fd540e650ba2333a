#include <algorithm>
#include <numeric>

#include "store/api/limits.h"
#include "tests/sim/run/workload.h"

namespace varve::sim {
namespace {

constexpr std::uint64_t kMaxGrownBytes = 16 * kMiB;

class CommandPicker {
 public:
  CommandPicker(const Model& model, const Style& style, Random& random)
      : model_(model), style_(style), random_(random) {}

  Command pick(bool is_full) {
    if (model_.volumes.empty()) return create();
    const auto& [name, volume] = random_.pick(model_.volumes);
    const Verb verb = pick_verb(model_.shards.at(volume.shard), is_full);
    if (verb == Verb::create) return create();
    Command command{.verb = verb, .name = name, .force = random_.percent(60)};
    if (is_lease_verb(verb)) return lease_step(std::move(command), volume.shard);
    if (is_group_verb(verb)) fill_in_group_step(command, model_.shards.at(volume.shard), random_);
    const bool names_volume = verb == Verb::clone || verb == Verb::remove || verb == Verb::resize ||
                              is_import_verb(verb) || verb == Verb::rename || verb == Verb::reset ||
                              verb == Verb::split;
    if (!names_volume && random_.percent(30)) command.name = volume.shard;
    fill_in(command, model_.shards.at(volume.shard));
    if (verb == Verb::reset && !may_reset(command.clone_name))
      return {.verb = Verb::commit, .name = name};
    if (random_.percent(1) && verb != Verb::grow) command.name = "nobody";
    return command;
  }

 private:
  Verb pick_verb(const Model::Shard& shard, bool is_full) {
    std::size_t snapshots = 0;
    for (const auto& [name, each] : model_.shards) snapshots += each.snapshots.size();
    if (snapshots > style_.max_snapshots && shard.snapshots.size() > 1) {
      if (shard.protects_after(Epoch{}) && random_.percent(30)) return Verb::protect;
      return random_.percent(85) ? Verb::drop : Verb::slip;
    }
    if (is_full && random_.percent(40)) {
      return random_.one_of({Verb::drop, Verb::slip, Verb::commit, Verb::abort, Verb::remove});
    }
    if (const std::optional<Verb> step = pick_next_step(shard, random_)) return *step;
    const auto& weights = style_.verb_weights;
    std::uint64_t ticket = random_.below(std::reduce(weights.begin(), weights.end()));
    std::uint8_t index = 0;
    while (ticket >= weights.at(index)) ticket -= weights.at(index++);
    const Verb verb{index};
    if ((verb == Verb::create || verb == Verb::clone) &&
        model_.volumes.size() >= style_.max_volumes) {
      return verb == Verb::clone && random_.percent(50) ? Verb::remove : Verb::commit;
    }
    return verb;
  }

  /// Names come back into use, but not while a shard or a snapshot has them.
  [[nodiscard]] std::string unused_name() const {
    for (unsigned number = 0;; ++number) {
      std::string name = fmt::format("v{}", number);
      const auto knows_name = [&](const auto& entry) { return entry.second.knows(name); };
      if (model_.shard_name(name).empty() && std::ranges::none_of(model_.shards, knows_name)) {
        return name;
      }
    }
  }

  /// The model tells the volumes in a shard's snapshots apart only by their names.
  [[nodiscard]] bool may_reset(const std::string& name) const {
    return model_.volumes_in(model_.shard_name(name)).size() == 1 ||
           !model_.shard(name).knows(name);
  }

  std::string pick_label() { return random_.one_of({"daily", "golden", "nightly"}); }

  std::string new_name() {
    const bool is_taken = !model_.volumes.empty() && random_.percent(4);
    return is_taken ? random_.pick(model_.volumes).first : unused_name();
  }

  std::string new_shard() { return random_.one_of({"", "", "left", "left", "left", "right"}); }

  std::uint64_t volume_size() {
    if (random_.percent(15)) return random_.between(kGiB, kMaxVolumeBytes);
    const std::uint64_t size = random_.between(style_.busy_bytes / 4, style_.busy_bytes * 2);
    return random_.percent(50) ? size : size - size % kBlockBytes;
  }

  Compression codec() { return Compression{static_cast<std::uint8_t>(random_.below(5))}; }

  Command create() {
    return {.verb = Verb::create,
            .name = new_name(),
            .shard = new_shard(),
            .size_bytes = volume_size(),
            .settings = {kCompress, {codec()}},
            .is_incomplete = random_.percent(15)};
  }

  Command lease_step(Command command, const std::string& shard) {
    command.shard = shard;
    const bool may_add = model_.volumes.size() <= style_.max_volumes && random_.percent(50);
    if (command.verb == Verb::shape || command.verb == Verb::lease) {
      command.size_bytes = volume_size();
    }
    if (command.verb == Verb::shape && may_add) command.name = new_name();
    if (command.verb == Verb::lease && may_add && model_.lease_on(shard) == nullptr) {
      command.name = command.shard = unused_name();
    }
    fill_in_lease_step(command, model_.shards.at(shard), random_);
    return command;
  }

  /// Around the live epochs, so that it may be committed, closed, staging or ahead.
  Epoch nearby_epoch(const Model::Shard& shard) {
    const std::uint64_t lowest = std::max<std::uint64_t>(raw(shard.hce), 2) - 1;
    return Epoch{random_.between(lowest, raw(shard.staging) + 3)};
  }

  void name_snapshot(Command& command, const Model::Shard& shard) {
    if (shard.snapshots.empty() || random_.percent(8)) {
      command.epoch = nearby_epoch(shard);
      return;
    }
    const auto& [epoch, snapshot] = random_.pick(shard.snapshots);
    if (command.verb != Verb::rollback && !snapshot.label.empty()) {
      command.label = snapshot.label;
    } else {
      command.epoch = epoch;
    }
  }

  void fill_in_commit(Command& command, const Model::Shard& shard) {
    if (random_.percent(30)) command.epoch = nearby_epoch(shard);
    if (!shard.closed.empty() && random_.percent(40)) command.epoch = Epoch{raw(shard.staging) - 1};
    if (random_.percent(1)) command.epoch = Epoch{raw(shard.staging) + 2 * kMaxEpochsAhead};
    command.flush_only = random_.percent(25);
    if (!command.flush_only && random_.percent(25)) {
      command.label = pick_label();
      command.flag = random_.percent(30);
    }
  }

  void fill_in_settings(Settings& settings) {
    if (random_.percent(80)) {
      CompressionChoice choice{codec()};
      if (choice.mode == Compression::zstd) choice.level = random_.one_of<std::uint8_t>({0, 1, 7});
      settings.set(kCompress, choice);
    }
    if (random_.percent(30)) settings.set(kMinSaving, random_.one_of<std::uint8_t>({0, 6, 90}));
    if (random_.percent(40)) settings.set(kExclusive, random_.percent(70));
    if (random_.percent(30)) settings.set(kCommitEvery, std::chrono::minutes(random_.below(5)));
    if (random_.percent(30)) settings.set(kKeep, {static_cast<std::uint32_t>(random_.below(9))});
  }

  void fill_in(Command& command, const Model::Shard& shard) {
    switch (command.verb) {
      case Verb::clone:
        name_snapshot(command, shard);
        command.clone_name = new_name();
        command.shard = new_shard();
        break;
      case Verb::resize:
        command.size_bytes = volume_size();
        break;
      case Verb::grow:
        command.size_bytes = std::min(
            kMaxGrownBytes, model_.store_bytes + random_.between(1, 4) * kTinySegmentBytes);
        break;
      case Verb::set:
        fill_in_settings(command.settings);
        break;
      case Verb::commit:
        fill_in_commit(command, shard);
        break;
      case Verb::flush:
      case Verb::abort:
        if (random_.percent(60)) command.epoch = nearby_epoch(shard);
        break;
      case Verb::slip:
        command.epoch = Epoch{random_.between(1, raw(shard.staging))};
        break;
      case Verb::rollback:
        if (random_.percent(75)) name_snapshot(command, shard);
        break;
      case Verb::drop:
        name_snapshot(command, shard);
        if (random_.percent(25)) command.through = Epoch{random_.between(1, raw(shard.staging))};
        break;
      case Verb::note:
        command.epoch = shard.snapshots.empty() || random_.percent(8)
                            ? nearby_epoch(shard)
                            : random_.pick(shard.snapshots).first;
        command.label = random_.one_of({"backup", "replica", "mirror"});
        command.text = pick_text(random_);
        break;
      default:
        fill_in_administration(command, shard);
    }
  }

  void fill_in_administration(Command& command, const Model::Shard& shard) {
    const Verb verb = command.verb;
    if (verb == Verb::label || verb == Verb::protect || verb == Verb::reset ||
        verb == Verb::rewind) {
      name_snapshot(command, shard);
    }
    if (verb == Verb::label || verb == Verb::protect || verb == Verb::evict)
      command.flag = random_.percent(35);
    if (verb == Verb::label && random_.percent(70)) command.text = pick_label();
    if (verb == Verb::rename) command.clone_name = new_name();
    if (verb == Verb::reset) command.clone_name = random_.pick(model_.volumes).first;
    if (verb == Verb::rewind || verb == Verb::evict) command.force = true;
    if (verb == Verb::configure)
      command.settings.set(kScrubEvery, std::chrono::hours(random_.below(9)));
  }

  const Model& model_;
  const Style& style_;
  Random& random_;
};

}  // namespace

Command pick_command(const Model& model, const Style& style, bool is_full, Random& random) {
  return CommandPicker(model, style, random).pick(is_full);
}

}  // namespace varve::sim
