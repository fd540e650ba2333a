#include "tests/sim/run/verifier.h"

#include <algorithm>

#include "tests/sim/run/violation.h"

namespace varve::sim {
namespace {

constexpr std::uint64_t kMarginBytes = 700;
constexpr std::uint64_t kMaxReadBytes = 512 * kKiB;

/// What may hold data, and a little around it. allocation() vouches for the holes between.
std::vector<Range> ranges_to_read(const Layer& contents, std::uint64_t size) {
  std::vector<Range> ranges;
  for (const Piece& piece : contents.pieces()) {
    if (std::ranges::none_of(piece.choices, &Source::is_data)) continue;
    const std::uint64_t begin = piece.range.offset - std::min(piece.range.offset, kMarginBytes);
    const std::uint64_t end = std::min(size, piece.range.end() + kMarginBytes);
    if (!ranges.empty() && begin <= ranges.back().end() + kBlockBytes &&
        ranges.back().length < kMaxReadBytes) {
      ranges.back().length = end - ranges.back().offset;
    } else {
      ranges.push_back({begin, end - begin});
    }
  }
  return ranges;
}

/// One export under comparison.
class ExportCheck {
 public:
  ExportCheck(Rig& rig, ExportName name, VerifyOptions checks,
              std::vector<FailedRead>& failed_reads)
      : rig_(rig),
        name_(std::move(name)),
        text_(to_string(name_)),
        checks_(checks),
        failed_reads_(failed_reads),
        disk_(must(rig.store().attach(name_), "attaching " + text_)) {}

  /// The export shows `top` laid over `beneath`. Returns whether it differs from the HCE, as far
  /// as that was asked.
  bool verify(const Model::Shard& shard, std::uint64_t size, Layer& top, const Layer& beneath) {
    require(disk_->size() == size, "{} has {} bytes, not {}", text_, disk_->size(), size);
    const auto view = [&] {
      if (beneath.pieces().empty()) return top;
      Layer both = beneath;
      both.overlay(top);
      return both;
    };
    for (const Range range : ranges_to_read(view(), size)) compare(range, top, beneath);
    if (!failed_reads_.empty()) return false;
    const Layer contents = view();
    verify_allocation(rig_, *disk_, contents, text_);
    return verify_diffs(shard, contents);
  }

 private:
  void compare(Range range, Layer& top, const Layer& beneath) {
    const Buffer buffer = soiled_buffer(range.length);
    const Result<> read = rig_.run(disk_->read(range.offset, buffer.bytes()));
    if (read) {
      if (const auto wrong = top.observe(range.offset, buffer.bytes(), beneath)) {
        throw Violation(fmt::format("wrong data in {} from {}: expected {}", text_, *wrong,
                                    top.describe(*wrong)));
      }
      return;
    }
    require(
        checks_.damaged && (read.error().code == Errc::corrupt || read.error().code == Errc::io),
        "reading {} at {}+{} failed: {}", text_, range.offset, range.length, outcome_text(read));
    if (range.length <= kSectorBytes) {
      failed_reads_.push_back({name_, range});
      return;
    }
    compare({range.offset, range.length / 2}, top, beneath);
    compare({range.offset + range.length / 2, range.length - range.length / 2}, top, beneath);
  }

  bool verify_diffs(const Model::Shard& shard, const Layer& contents) {
    std::vector<Epoch> epochs;
    for (const auto& [epoch, snapshot] : shard.snapshots) {
      if (snapshot.image.contains(name_.name)) epochs.push_back(epoch);
    }
    if (!checks_.every_diff && !epochs.empty()) epochs = {rig_.random().pick(epochs)};
    bool differs_from_hce = false;
    for (const Epoch epoch : epochs) {
      const Model::Snapshot& snapshot = shard.snapshots.at(epoch);
      const std::string key = snapshot.label.empty() ? std::to_string(raw(epoch)) : snapshot.label;
      require(must(disk_->hold_snapshot(key), "holding a snapshot") == epoch,
              "{}@{} is not epoch {}", name_.name, key, raw(epoch));
      const Layer& before = snapshot.image.at(name_.name).data;
      if (verify_changes(rig_, *disk_, contents, epoch, before, text_) && epoch == shard.hce) {
        differs_from_hce = true;
      }
    }
    return differs_from_hce;
  }

  Rig& rig_;
  ExportName name_;
  std::string text_;
  VerifyOptions checks_;
  std::vector<FailedRead>& failed_reads_;
  std::unique_ptr<Disk> disk_;
};

void check_snapshot(Rig& rig, Model::Shard& shard, Epoch epoch, VerifyOptions checks,
                    std::vector<FailedRead>& failed_reads) {
  for (auto& [name, version] : shard.snapshots.at(epoch).image) {
    ExportCheck(rig, {name, ExportName::Kind::snapshot, epoch}, checks, failed_reads)
        .verify(shard, version.size, version.data, {});
  }
}

/// All but the holder see the HCE, and the holder before is shut out.
void check_leased(Rig& rig, Model::Shard& shard, const std::string& name, VerifyOptions checks) {
  const LeaseId former = shard.lease.value().former;
  require(former == LeaseId{} || !rig.store().attach({.name = name, .lease = former}),
          "the former holder can still open {}", name);
  if (!shard.hce_image().contains(name)) {
    require(!rig.store().attach({name}), "{} shows before its lease is committed", name);
    return;
  }
  Model::Version& committed = shard.snapshots.at(shard.hce).image.at(name);
  std::vector<FailedRead> also_in_snapshot;
  ExportCheck(rig, {name}, checks, also_in_snapshot)
      .verify(shard, committed.size, committed.data, {});
}

void check_writable(Rig& rig, Model& model, const std::string& name, VerifyOptions checks,
                    std::vector<FailedRead>& failed_reads) {
  Model::Volume& volume = model.volumes.at(name);
  Model::Shard& shard = model.shards.at(volume.shard);
  if (shard.lease) check_leased(rig, shard, name, checks);
  const std::optional<Target> staging = model.staging_of(name);
  if (!staging) return;
  const bool differs = ExportCheck(rig, staging->export_name(), checks, failed_reads)
                           .verify(shard, volume.staging.size, volume.staging.data, {});
  require(!differs || shard.lease || must(rig.store().shard(name), "shard").changed,
          "{} differs from its HCE, but its shard is not reported as changed", name);

  Layer beneath = volume.staging.data;
  for (auto& [epoch, log] : volume.logs) {
    ExportCheck(rig, {name, ExportName::Kind::future, epoch}, checks, failed_reads)
        .verify(shard, volume.staging.size, log, beneath);
    beneath.overlay(log);
  }
}

}  // namespace

void verify_snapshot(Rig& rig, Model& model, const std::string& shard, Epoch epoch,
                     VerifyOptions checks) {
  std::vector<FailedRead> failed_reads;
  check_snapshot(rig, model.shards.at(shard), epoch, checks, failed_reads);
}

std::vector<FailedRead> verify_store(Rig& rig, Model& model, VerifyOptions checks) {
  verify_catalogue(rig.store(), model);
  std::vector<FailedRead> failed_reads;
  for (auto& [name, shard] : model.shards) {
    for (const auto& [epoch, snapshot] : shard.snapshots) {
      check_snapshot(rig, shard, epoch, checks, failed_reads);
    }
  }
  for (const auto& [name, volume] : model.volumes) {
    check_writable(rig, model, name, checks, failed_reads);
  }
  return failed_reads;
}

Model identify_state(Rig& rig, std::vector<Model> candidates, VerifyOptions checks) {
  std::optional<Model> found;
  std::string objections;
  for (Model& candidate : candidates) {
    try {
      verify_store(rig, candidate, checks);
    } catch (const Violation& violation) {
      objections += fmt::format("\n  {}", violation.what());
      continue;
    }
    if (found) candidate.merge(*found);
    found = std::move(candidate);
  }
  if (found) return std::move(*found);
  throw Violation(
      fmt::format("the store is in none of {} allowed states:{}", candidates.size(), objections));
}

}  // namespace varve::sim
