#include "nbd/tools/send/history.h"

#include <algorithm>
#include <ranges>

#include "store/api/names.h"

namespace varve {
namespace {

std::string why_diverged(const HistoryReply& source, const HistoryReply& destination) {
  const Epoch newest = destination.snapshots.back().epoch;
  const bool may_be_dropped =
      newest < source.snapshots.back().epoch &&
      !std::ranges::binary_search(source.snapshots, newest, {}, &SnapshotInfo::epoch);
  std::string why =
      may_be_dropped
          ? fmt::format("its newest snapshot, {}, was made there or has been dropped at the source",
                        raw(newest))
          : fmt::format("its newest snapshot, {}, did not come from this source", raw(newest));
  if (newest > source.snapshots.back().epoch) {
    why = fmt::format("its newest snapshot, {}, is later than any at the source", raw(newest));
  }
  const SnapshotInfo* common = newest_in_common(source, destination);
  if (common == nullptr) return why + ", and they have none in common";
  return fmt::format("{}, and the last one in common is {}", why, raw(common->epoch));
}

}  // namespace

const SnapshotInfo* find_in(const HistoryReply& history, const SnapshotInfo& snapshot) {
  const std::vector<SnapshotInfo>& snapshots = history.snapshots;
  const auto found = std::ranges::lower_bound(snapshots, snapshot.epoch, {}, &SnapshotInfo::epoch);
  const bool is_it =
      found != snapshots.end() && found->epoch == snapshot.epoch && found->nonce == snapshot.nonce;
  return is_it ? &*found : nullptr;
}

Result<std::span<const SnapshotInfo>> snapshots_to_send(const HistoryReply& source,
                                                        const HistoryReply& destination) {
  const std::span<const SnapshotInfo> all = source.snapshots;
  if (all.empty()) {
    return fail(Errc::not_found, "{} has no snapshot to send yet; 'varve commit' makes one",
                quote(source.shard));
  }
  if (destination.shard != source.shard) {
    return fail(Errc::exists,
                "at the destination {} is a volume of the shard {}; send to another store",
                quote(source.shard), quote(destination.shard));
  }
  if (destination.snapshots.empty()) return all;
  if (const SnapshotInfo* base = find_in(source, destination.snapshots.back())) {
    return all.subspan(static_cast<std::size_t>(base - all.data()) + 1);
  }
  if (find_in(destination, all.back()) != nullptr) {
    return fail(Errc::exists,
                "the destination is ahead of the source: it has snapshot {}, and the source ends "
                "at {}; a send in the other direction brings the source up to date, and --force "
                "discards the later snapshots",
                raw(destination.snapshots.back().epoch), raw(all.back().epoch));
  }
  return fail(Errc::exists,
              "the destination has diverged: {}; it may hold the only copy of its snapshots, so "
              "send to another store{}",
              why_diverged(source, destination),
              newest_in_common(source, destination) != nullptr
                  ? ", or discard the later ones with --force"
                  : ", or rename or remove it there");
}

Result<std::span<const SnapshotInfo>> snapshot_to_send(const HistoryReply& source,
                                                       const HistoryReply& destination,
                                                       const ExportName& name) {
  const auto is_named = [&](const SnapshotInfo& snapshot) {
    if (name.kind == ExportName::Kind::hce) return &snapshot == &source.snapshots.back();
    return name.kind == ExportName::Kind::label ? snapshot.label == name.label
                                                : snapshot.epoch == name.epoch;
  };
  const auto wanted = std::ranges::find_if(source.snapshots, is_named);
  if (wanted == source.snapshots.end()) {
    return fail(Errc::not_found, "the source has no snapshot {}; 'varve stat' lists them",
                quote(to_string(name)));
  }
  if (find_in(destination, *wanted) != nullptr) return {};
  const Result<std::span<const SnapshotInfo>> missing = snapshots_to_send(source, destination);
  VARVE_TRY(missing);
  if (!missing->empty() && missing->front().epoch <= wanted->epoch) return std::span(&*wanted, 1);
  return fail(Errc::exists,
              "the destination has snapshot {} already, and cannot take the earlier {}; send it to "
              "another store",
              raw(destination.snapshots.back().epoch), raw(wanted->epoch));
}

bool is_copy_of(const Lineage& copy, const Lineage& original, bool has_siblings) {
  const bool is_guess = copy.is_from_name() && copy.renamed_in == Epoch{};
  return copy.id == original.id && !(is_guess && has_siblings && original.renamed_in != Epoch{});
}

const SnapshotInfo* newest_in_common(const HistoryReply& source, const HistoryReply& destination) {
  for (const SnapshotInfo& snapshot : destination.snapshots | std::views::reverse) {
    if (find_in(source, snapshot) != nullptr) return &snapshot;
  }
  return nullptr;
}

}  // namespace varve
