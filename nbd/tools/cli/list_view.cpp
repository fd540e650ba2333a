#include "nbd/tools/cli/list_view.h"

#include <set>

#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/cli/text_table.h"
#include "nbd/tools/cli/views.h"

namespace varve {
namespace {

class VolumeTree {
 public:
  explicit VolumeTree(const ListReply& list)
      : list_(list), pinned_(list.pinned.value_or(std::vector<PinnedSpace>())) {
    for (const ListedVolume& listed : list.volumes) unshown_[listed.volume.name] = &listed;
    for (const PinnedSpace& part : pinned_) {
      if (part.is_removed) has_parent_.insert(part.clones.begin(), part.clones.end());
    }
    for (const ListedVolume& listed : list.volumes) {
      const std::string& origin = listed.volume.origin;
      const std::string parent = origin.substr(0, origin.find('@'));
      if (origin.ends_with(" (removed)") || !unshown_.contains(parent)) continue;
      if (has_parent_.insert(listed.volume.name).second)
        clones_[parent].push_back(listed.volume.name);
    }
  }

  std::string text() {
    table_.add({"VOLUME", "SIZE", "USED", "SHARD", "HCE", "STAGING", "SNAPSHOTS", "COMPRESS",
                "CLIENTS", "ORIGIN"});
    for (const ListedVolume& listed : list_.volumes) {
      if (!has_parent_.contains(listed.volume.name)) add_volume(listed.volume.name, "");
    }
    for (const PinnedSpace& part : removed_chains()) {
      add_space(part.name + " (removed)", part.bytes);
      for (const std::string& clone : part.clones) add_volume(clone, "  ");
    }
    // A name that has been reused can make a volume look like a clone of its own clone.
    while (!unshown_.empty()) add_volume(std::string(unshown_.begin()->first), "");
    if (list_.index_bytes) {
      add_space("(index)", *list_.index_bytes);
      // Less than this is rounding.
      const std::uint64_t rest = list_.used_bytes - std::min(shown_bytes_, list_.used_bytes);
      if (rest >= 64 * kKiB) add_space("(being freed)", rest);
    }
    return table_.text();
  }

 private:
  /// Removed origins that have the same clones are one row, with the name of the last.
  [[nodiscard]] std::vector<PinnedSpace> removed_chains() const {
    std::vector<PinnedSpace> chains;
    for (const PinnedSpace& part : pinned_) {
      if (!part.is_removed) continue;
      const auto chain = std::ranges::find(chains, part.clones, &PinnedSpace::clones);
      if (chain == chains.end() || part.clones.empty()) {
        chains.push_back(part);
      } else {
        *chain = {part.name, true, chain->bytes + part.bytes, part.clones};
      }
    }
    return chains;
  }

  void add_space(const std::string& what, std::uint64_t bytes) {
    table_.add({what, "", show_size(bytes), "", "", "", "", "", "", ""});
    shown_bytes_ += bytes;
  }

  void add_volume(const std::string& name, const std::string& indent) {
    const auto entry = unshown_.extract(name);
    if (entry.empty()) return;
    const auto& [volume, hce, staging, snapshot_count] = *entry.mapped();
    table_.add({indent + name, show_size(volume.size_bytes),
                volume.used_bytes ? show_size(*volume.used_bytes) : "-", volume.shard,
                show_epoch(hce), show_epoch(staging), std::to_string(snapshot_count),
                compression_of(volume.settings), std::to_string(volume.clients),
                or_dash(volume.origin)});
    shown_bytes_ += volume.used_bytes.value_or(0);
    for (const PinnedSpace& part : pinned_) {
      if (!part.is_removed && part.name == name)
        add_space(indent + "  (dropped snapshots)", part.bytes);
    }
    for (const std::string& clone : clones_[name]) add_volume(clone, indent + "  ");
  }

  const ListReply& list_;
  std::vector<PinnedSpace> pinned_;
  std::map<std::string, const ListedVolume*> unshown_;
  std::map<std::string, std::vector<std::string>> clones_;
  std::set<std::string> has_parent_;
  TextTable table_{"<>><>>><><"};
  std::uint64_t shown_bytes_ = 0;
};

/// Says why overwriting a new clone frees nothing of an origin that is gone.
std::string pinning_notes(const ListReply& list) {
  std::set<std::string> uncommitted;
  for (const ListedVolume& listed : list.volumes) {
    if (listed.hce == Epoch{} && !listed.volume.split) uncommitted.insert(listed.volume.name);
  }
  std::string text;
  for (const PinnedSpace& part : list.pinned.value_or(std::vector<PinnedSpace>())) {
    const auto clone = std::ranges::find_first_of(part.clones, uncommitted);
    if (clone == part.clones.end()) continue;
    text +=
        fmt::format("Until {} is committed, all of its origin is kept, for an abort.\n", *clone);
    uncommitted.erase(*clone);
  }
  return text.empty() ? text : '\n' + text;
}

}  // namespace

std::string volumes_view(const ListReply& list) {
  if (list.volumes.empty()) return "No volumes yet; make one with 'varve create'.\n";
  std::vector<VolumeInfo> volumes;
  std::ranges::transform(list.volumes, std::back_inserter(volumes), &ListedVolume::volume);
  return fmt::format(
      "{}{}{}\nStore {}\n{}", VolumeTree(list).text(), pinning_notes(list), volume_notes(volumes),
      space_phrase(list.used_bytes, list.reserved_bytes.value_or(0), list.free_bytes),
      connections_table(list.connections));
}

}  // namespace varve
