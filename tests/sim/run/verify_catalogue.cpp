// Checks what a store says about its volumes and epochs.
#include <algorithm>

#include "tests/sim/run/verifier.h"
#include "tests/sim/run/violation.h"

namespace varve::sim {
namespace {

void require_same_text(std::string_view what, const std::string& actual,
                       const std::string& expected) {
  require(actual == expected, "{} are [{} ], not [{} ]", what, actual, expected);
}

std::string_view mark_entry(bool is_incomplete) { return is_incomplete ? " incomplete" : ""; }

std::string volume_entry(const VolumeInfo& volume) {
  const std::size_t at = volume.origin.find('@');
  const Packing packing = volume.settings.packing();
  return fmt::format(
      " ({} in {}, {} bytes, codec {}:{} saving {}, quota {}, exclusive {}, origin {}{})",
      volume.name, volume.shard, volume.size_bytes, raw(packing.mode), packing.level,
      packing.min_saving_percent, volume.settings.get(kQuota), volume.settings.get(kExclusive),
      at == std::string::npos ? "0"
                              : volume.origin.substr(at + 1, volume.origin.find(' ', at) - at - 1),
      mark_entry(volume.is_incomplete));
}

std::string volume_entry(const std::string& name, const Model::Volume& volume,
                         const Model::Version& version) {
  VolumeInfo info{
      name, volume.shard, version.size, volume.settings,
      fmt::format("@{}", volume.is_splitting ? 0 : raw(volume.origin.value_or(Epoch{})))};
  info.is_incomplete = version.mark.is_incomplete;
  return volume_entry(info);
}

std::string volume_entries(std::vector<VolumeInfo> volumes, const Model& model) {
  std::string text;
  for (VolumeInfo& volume : volumes) {
    // A split ends by itself.
    const bool is_splitting =
        model.volumes.contains(volume.name) && model.volumes.at(volume.name).is_splitting;
    if (is_splitting) volume.origin.clear();
    text += volume_entry(volume) + (volume.split && !is_splitting ? " splitting" : "");
  }
  return text;
}

void verify_volumes(const Store& store, const Model& model) {
  std::string expected;
  for (const auto& [name, volume] : model.volumes) {
    const Model::Shard& shard = model.shards.at(volume.shard);
    if (!shard.lease) {
      expected += volume_entry(name, volume, volume.staging);
    } else if (shard.hce_image().contains(name)) {
      expected += volume_entry(name, volume, shard.hce_image().at(name));
    }
  }
  require_same_text("the volumes", volume_entries(store.volumes(), model), expected);
}

/// Staging has the volumes that a lease hides, too.
void verify_members(const Store& store, const ShardInfo& info, const Model& model) {
  const Model::Shard& shard = model.shards.at(info.name);
  require(info.is_leased == shard.lease.has_value(), "{} is {}leased", info.name,
          info.is_leased ? "" : "not ");
  std::vector<std::string> names = model.volumes_in(info.name);
  std::string expected;
  for (const std::string& name : names) {
    expected += volume_entry(name, model.volumes.at(name), model.volumes.at(name).staging);
  }
  require_same_text("the volumes in staging",
                    volume_entries(must(store.volumes_at({info.name}), "listing staging"), model),
                    expected);
  if (shard.lease && shard.hce != Epoch{}) {
    std::erase_if(names,
                  [&](const std::string& name) { return !shard.hce_image().contains(name); });
  }
  require(info.volumes == names, "{} lists the wrong volumes", info.name);
}

std::string describe_state(const GroupState& state) {
  std::set<std::string> groups;
  for (const Group& group : state.groups) {
    groups.insert(fmt::format(" ({} in round {:x} of epoch {}, shared {}, partial {})",
                              describe(group.members), raw(group.round), raw(group.epoch),
                              raw(group.shared), group.is_partial));
  }
  std::string text =
      fmt::format(" {} after batch {:x}", state.round ? describe(*state.round) : "no round",
                  raw(state.last_batch));
  for (const std::string& group : groups) text += group;
  return text;
}

void verify_groups(Store& store, const ShardInfo& info, const Model::Shard& shard) {
  GroupState expected{.round = shard.round, .last_batch = shard.last_batch};
  for (const auto& [members, group] : shard.groups) expected.groups.push_back(group);
  require_same_text("the group commits of " + info.name,
                    describe_state(must(store.rounds(info.name).state(), "the state of rounds")),
                    describe_state(expected));
  require(info.round_epoch == shard.round.value_or(Round{}).epoch &&
              info.has_batch == shard.has_batch_up_to(kLastEpoch),
          "{} lists the wrong round", info.name);
}

void verify_snapshots(const Store& store, const ShardInfo& info, const Model& model) {
  const Model::Shard& shard = model.shards.at(info.name);
  std::string actual;
  for (const SnapshotInfo& snapshot : info.snapshots) {
    actual +=
        fmt::format(" {} '{}'{}{}:", raw(snapshot.epoch), snapshot.label,
                    snapshot.is_held ? " held" : "", snapshot.is_protected ? " protected" : "");
    const ExportName name{info.name, ExportName::Kind::snapshot, snapshot.epoch};
    for (const VolumeInfo& volume : must(store.volumes_at(name), "listing a snapshot")) {
      actual +=
          fmt::format(" {}={}{}", volume.name, volume.size_bytes, mark_entry(volume.is_incomplete));
    }
  }
  std::string expected;
  const std::set<Epoch> held = model.held_in(info.name);
  for (const auto& [epoch, snapshot] : shard.snapshots) {
    expected +=
        fmt::format(" {} '{}'{}{}:", raw(epoch), snapshot.label,
                    held.contains(epoch) ? " held" : "", snapshot.is_protected ? " protected" : "");
    for (const auto& [name, version] : snapshot.image) {
      expected +=
          fmt::format(" {}={}{}", name, version.size, mark_entry(version.mark.is_incomplete));
    }
  }
  require_same_text("the snapshots of " + info.name, actual, expected);
  for (const SnapshotInfo& snapshot : info.snapshots) {
    const std::uint64_t nonce = shard.snapshots.at(snapshot.epoch).nonce;
    require(nonce == 0 || snapshot.nonce == nonce, "{}@{} has the wrong nonce", info.name,
            raw(snapshot.epoch));
  }
}

void verify_log_list(const ShardInfo& info, const Model& model) {
  std::set<Epoch> possible = model.shards.at(info.name).orphan_logs;
  for (const std::string& name : info.volumes) {
    for (const auto& [epoch, log] : model.volumes.at(name).logs) {
      possible.insert(epoch);
      require(!log.is_certainly_written() || std::ranges::count(info.intent_logs, epoch) == 1,
              "the intent log {}+{} is not listed", name, raw(epoch));
    }
  }
  for (const Epoch epoch : info.intent_logs) {
    require(possible.contains(epoch), "{} lists an intent log {} that nobody wrote", info.name,
            raw(epoch));
  }
}

void require_usage(const Usage& usage, const Layer& contents, const std::string& what) {
  std::uint64_t least = 0;
  std::uint64_t most = 0;
  for (const Piece& piece : contents.pieces()) {
    const auto has_data = [&](Source source) { return !source.is_zero(piece.range); };
    if (std::ranges::any_of(piece.choices, &Source::is_data)) most += piece.range.length;
    if (std::ranges::all_of(piece.choices, has_data)) ++least;
  }
  require(usage.logical_bytes >= least && usage.logical_bytes <= most,
          "{} is said to use {} logical bytes, not {} to {}", what, usage.logical_bytes, least,
          most);
}

/// A segment counts each extent as at least one byte, and the ledger as its share of the chunk.
void verify_space_adds_up(Rig& rig) {
  Store& store = rig.store();
  std::vector<VolumeInfo> volumes;
  for (const std::string& shard : store.shard_names()) {
    std::ranges::copy(must(store.volumes_at({shard}), "listing staging"),
                      std::back_inserter(volumes));
  }
  const StoreInfo before = store.info();
  rig.run(store.measure(volumes));
  std::uint64_t sum = total_bytes_of(rig.run(store.pinned_space()));
  for (const VolumeInfo& volume : volumes) sum += volume.used_bytes.value_or(0);
  const StoreInfo info = store.info();
  const std::uint64_t data_bytes = info.used_bytes - info.index_bytes;
  const bool has_changed =
      !store.is_idle() || info.device_bytes_written != before.device_bytes_written;
  require(has_changed || (sum <= data_bytes && data_bytes - sum <= 512 + (data_bytes / 100)),
          "the volumes are said to hold {} bytes, and the store {}", sum, data_bytes);
}

}  // namespace

void verify_catalogue(Store& store, const Model& model) {
  require(store.info().size_bytes == model.store_bytes, "the store has {} bytes, not {}",
          store.info().size_bytes, model.store_bytes);
  require(store.info().settings == model.settings, "the store has the wrong settings");
  verify_volumes(store, model);
  require(store.shard_names().size() == model.shards.size(), "there are {} shards, not {}",
          store.shard_names().size(), model.shards.size());
  for (const auto& [name, shard] : model.shards) {
    const ShardInfo info = must(store.shard(name), "finding the shard " + name);
    require(info.hce == shard.hce && info.staging == shard.staging,
            "{} has HCE {} and staging {}, not {} and {}", name, raw(info.hce), raw(info.staging),
            raw(shard.hce), raw(shard.staging));
    verify_members(store, info, model);
    verify_groups(store, info, shard);
    require(std::ranges::all_of(kSettings,
                                [&](const Setting* setting) {
                                  return info.settings.value(*setting) ==
                                         shard.settings.value(*setting);
                                }),
            "{} has the wrong schedule", name);
    verify_snapshots(store, info, model);
    verify_log_list(info, model);
  }
}

void verify_usage(Rig& rig, const Model& model) {
  verify_space_adds_up(rig);
  for (const auto& [name, volume] : model.volumes) {
    const UsageReport report = must(rig.run(rig.store().usage(name)), "usage");
    if (volume.origin) continue;
    require_usage(report.staging, volume.staging.data, name);
    for (const EpochUsage& snapshot : report.snapshots) {
      const Model::Image& image = model.shard(name).snapshots.at(snapshot.epoch).image;
      require_usage(snapshot.usage, image.contains(name) ? image.at(name).data : Layer{},
                    fmt::format("{}@{}", name, raw(snapshot.epoch)));
    }
    for (const EpochUsage& log : report.intent_logs) {
      require_usage(log.usage,
                    volume.logs.contains(log.epoch) ? volume.logs.at(log.epoch) : Layer{},
                    fmt::format("{}+{}", name, raw(log.epoch)));
    }
  }
}

}  // namespace varve::sim
