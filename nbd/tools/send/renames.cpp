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
};

std::list<Rename> find_renames(const LineagesReply& here, const LineagesReply& there) {
  std::map<std::uint64_t, const NamedLineage*> originals;
  for (const NamedLineage& volume : here.volumes) {
    if (volume.lineage.renamed_in != Epoch{}) originals[volume.lineage.id] = &volume;
  }
  for (const NamedLineage& copy : there.volumes) {
    const auto original = originals.find(copy.lineage.id);
    if (original != originals.end() && original->second->name == copy.name)
      originals.erase(original);
  }
  std::list<Rename> renames;
  for (const NamedLineage& copy : there.volumes) {
    const auto original = originals.find(copy.lineage.id);
    if (original == originals.end() ||
        original->second->lineage.renamed_in < copy.lineage.renamed_in)
      continue;
    renames.push_back({copy, *original->second});
    originals.erase(original);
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

Result<> follow_renames(const SendRoute& route) {
  const Result<LineagesReply> there = route.destination.call(LineagesRequest{});
  if (!there) return there.error().code == Errc::unsupported ? Result<>() : failure_of(there);
  const Result<LineagesReply> here = route.source.call(LineagesRequest{});
  VARVE_TRY(here);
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
    const Rename rename = *next;
    others.erase(next);
    const Result<bool> is_copy = are_related(route, rename);
    VARVE_TRY(is_copy);
    if (!*is_copy) continue;
    due.push_back(rename);
    needed.insert(rename.original.name);
  }
  for (Rename& rename : due) {
    for (Rename& other : due) {
      if (other.copy.name == rename.original.name) VARVE_TRY(step_aside(route, other.copy));
    }
    const std::string old_name = rename.copy.name;
    VARVE_TRY(give_names(route, rename.copy, rename.original));
    if (rename.copy.name == old_name) continue;
    route.observer.report(Severity::info,
                          fmt::format("at the destination the copy of {} now has that name too",
                                      quote(rename.original.name)));
  }
  return {};
}

}  // namespace varve
