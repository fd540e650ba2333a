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

void verify_volumes(const Store& store, const Model& model) {
  constexpr std::string_view kEntry = " ({} in {}, {} bytes, codec {}, origin {})";
  std::string actual;
  for (const VolumeInfo& volume : store.volumes()) {
    const std::size_t at = volume.origin.find('@');
    actual +=
        fmt::format(kEntry, volume.name, volume.shard, volume.size_bytes, raw(volume.compression),
                    at == std::string::npos ? "0" : volume.origin.substr(at + 1));
  }
  std::string expected;
  for (const auto& [name, volume] : model.volumes) {
    expected += fmt::format(kEntry, name, volume.shard, volume.staging.size,
                            raw(volume.compression), raw(volume.origin.value_or(Epoch{})));
  }
  require_same_text("the volumes", actual, expected);
}

void verify_snapshots(const Store& store, const ShardInfo& info, const Model::Shard& shard) {
  std::string actual;
  for (const SnapshotInfo& snapshot : info.snapshots) {
    actual += fmt::format(" {} '{}':", raw(snapshot.epoch), snapshot.label);
    const ExportName name{info.name, ExportName::Kind::snapshot, snapshot.epoch};
    for (const VolumeInfo& volume : must(store.volumes_at(name), "listing a snapshot")) {
      actual += fmt::format(" {}={}", volume.name, volume.size_bytes);
    }
  }
  std::string expected;
  for (const auto& [epoch, snapshot] : shard.snapshots) {
    expected += fmt::format(" {} '{}':", raw(epoch), snapshot.label);
    for (const auto& [name, version] : snapshot.image) {
      expected += fmt::format(" {}={}", name, version.size);
    }
  }
  require_same_text("the snapshots of " + info.name, actual, expected);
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

}  // namespace

void verify_catalogue(Store& store, const Model& model) {
  require(store.info().size_bytes == model.store_bytes, "the store has {} bytes, not {}",
          store.info().size_bytes, model.store_bytes);
  verify_volumes(store, model);
  require(store.shard_names().size() == model.shards.size(), "there are {} shards, not {}",
          store.shard_names().size(), model.shards.size());
  for (const auto& [name, shard] : model.shards) {
    const ShardInfo info = must(store.shard(name), "finding the shard " + name);
    require(info.hce == shard.hce && info.staging == shard.staging,
            "{} has HCE {} and staging {}, not {} and {}", name, raw(info.hce), raw(info.staging),
            raw(shard.hce), raw(shard.staging));
    require(info.volumes == model.volumes_in(name), "{} lists the wrong volumes", name);
    require(info.schedule == shard.schedule, "{} has the wrong schedule", name);
    verify_snapshots(store, info, shard);
    verify_log_list(info, model);
  }
}

void verify_usage(Rig& rig, const Model& model) {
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
