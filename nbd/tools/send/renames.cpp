#include "nbd/tools/send/renames.h"

#include <list>
#include <set>

#include "nbd/protocol/control/epoch_messages.h"
#include "nbd/protocol/control/query_messages.h"

namespace varve {
namespace {

struct Rename {
  NamedLineage copy;
  NamedLineage original;
  /// The copy may have another on its way.
  std::string old_name;
};

std::list<Rename> find_renames(const LineagesReply& here, const LineagesReply& there) {
  std::map<std::uint64_t, const NamedLineage*> originals;
  for (const NamedLineage& volume : here.volumes) originals[volume.lineage.id] = &volume;
  std::multiset<std::string> shards_there;
  for (const NamedLineage& copy : there.volumes) shards_there.insert(copy.shard);
  // The shards there that have their name from a volume which says by itself what becomes of it.
  std::set<std::string> led;
  std::map<std::uint64_t, Rename> found;
  for (const NamedLineage& copy : there.volumes) {
    const auto entry = originals.find(copy.lineage.id);
    if (entry == originals.end()) continue;
    const NamedLineage& original = *entry->second;
    if (!is_copy_of(copy.lineage, original.lineage, shards_there.count(copy.shard) > 1)) continue;
    if (copy.name == copy.shard) led.insert(copy.shard);
    if (copy.name == original.name || !found.contains(copy.lineage.id))
      found[copy.lineage.id] = {copy, original, copy.name};
  }
  std::list<Rename> renames;
  for (const auto& [id, rename] : found) {
    const auto& [copy, original, old_name] = rename;
    const Epoch renamed_in = original.lineage.renamed_in;
    const bool is_due =
        copy.name != original.name
            ? renamed_in != Epoch{} && renamed_in >= copy.lineage.renamed_in
            : !shards_there.contains(original.shard) && led.insert(copy.shard).second;
    if (is_due) renames.push_back(rename);
  }
  return renames;
}

/// Volumes that the first release made have their name as their lineage, so that proves too little.
Result<bool> are_related(const SendRoute& route, const Rename& rename) {
  const Result<HistoryReply> here = route.source.snapshots(rename.original.name, Epoch{});
  VARVE_TRY(here);
  const Result<HistoryReply> there = route.destination.snapshots(rename.copy.name, Epoch{});
  VARVE_TRY(there);
  return newest_in_common(*here, *there) != nullptr;
}

Result<> give_names(const SendRoute& route, NamedLineage& copy, const NamedLineage& wanted) {
  const FollowRequest request{copy.name, wanted};
  Result<NoFields> done = route.destination.call(request);
  // A snapshot that is half received has the old names, and must be sent again.
  if (!done && done.error().code == Errc::not_permitted) {
    const auto shard =
        route.destination.call<StatRequest, TimelineStat>({ExportName{copy.name}, kNewest});
    if (shard && shard->receiving) {
      VARVE_TRY(route.destination.call(AbortRequest{.name = copy.name, .force = true}));
      done = route.destination.call(request);
    }
  }
  if (done) copy = wanted;
  if (done || done.error().code == Errc::closed) return done.map([](NoFields) {});
  route.observer.report(Severity::warning,
                        fmt::format("cannot rename {} to {} {}", quote(copy.name),
                                    quote(wanted.name), done.error().message));
  return {};
}

/// Two volumes may have swapped their names, so whichever is in the way first takes a third.
Result<> step_aside(const SendRoute& route, NamedLineage& copy) {
  NamedLineage aside = copy;
  aside.name = fmt::format("renaming-{:016x}", copy.lineage.id);
  if (copy.shard == copy.name) aside.shard = aside.name;
  return give_names(route, copy, aside);
}

}  // namespace

Result<> follow_renames(const SendRoute& route,
                        const std::function<Result<>(const std::string&)>& prepare) {
  const Result<LineagesReply> there = route.destination.call(LineagesRequest{});
  if (!there) return there.error().code == Errc::unsupported ? Result<>() : failure_of(there);
  const Result<LineagesReply> here = route.source.call(LineagesRequest{});
  if (!here) return here.error().code == Errc::unsupported ? Result<>() : failure_of(here);
  std::list<Rename> others = find_renames(*here, *there);
  std::set<std::string> needed{route.shard};
  for (const NamedLineage& volume : here->volumes) {
    if (volume.shard == route.shard) needed.insert(volume.name);
  }
  const auto is_in_the_way = [&](const Rename& rename) {
    return needed.contains(rename.copy.name);
  };
  const auto is_due = [&](const Rename& rename) {
    return rename.original.shard == route.shard || is_in_the_way(rename);
  };
  std::vector<Rename> due;
  for (auto next = std::ranges::find_if(others, is_due); next != others.end();
       next = std::ranges::find_if(others, is_due)) {
    const Rename rename = std::move(*next);
    others.erase(next);
    const Result<bool> is_copy = are_related(route, rename);
    VARVE_TRY(is_copy);
    if (!*is_copy) continue;
    due.push_back(rename);
    needed.insert(rename.original.name);
  }
  const auto own = std::ranges::find(
      due, route.shard, [](const Rename& it) -> const std::string& { return it.original.shard; });
  if (own != due.end()) VARVE_TRY(prepare(own->copy.name));
  for (Rename& rename : due) {
    for (Rename& other : due) {
      if (&other == &rename || other.copy.name != rename.original.name) continue;
      VARVE_TRY(step_aside(route, other.copy));
    }
    VARVE_TRY(give_names(route, rename.copy, rename.original));
    if (rename.copy.name == rename.old_name) continue;
    route.observer.report(Severity::info,
                          fmt::format("renamed {} to {} at the destination", quote(rename.old_name),
                                      quote(rename.copy.name)));
  }
  return {};
}

}  // namespace varve
