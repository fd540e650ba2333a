#include "nbd/tools/cli/views.h"

#include <cmath>

#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/cli/text_table.h"
#include "nbd/tools/cli/values.h"

namespace varve {
namespace {

std::string or_dash(const std::string& text) { return text.empty() ? "-" : text; }

std::string ratio_of(const Usage& usage) {
  return usage.stored_bytes == 0 ? "-" : fmt::format("{:.2f}x", compression_ratio(usage));
}

std::string reclaiming_line(bool is_reclaiming) {
  return is_reclaiming ? "\nSpace is still being reclaimed, so these figures will change.\n" : "";
}

/// Of `cells` characters that stand for `whole`: `#` up to `dark`, `=` up to `light`, and dots.
std::string bar_of(std::uint64_t dark, std::uint64_t light, std::uint64_t whole,
                   std::size_t cells) {
  const auto width = [&](std::uint64_t part) {
    const double share =
        static_cast<double>(part) / static_cast<double>(std::max({whole, part, 1UL}));
    return static_cast<std::size_t>(std::ceil(share * static_cast<double>(cells)));
  };
  std::string bar(width(dark), '#');
  bar.resize(width(std::max(dark, light)), '=');
  bar.resize(cells, '.');
  return bar;
}

std::string space_phrase(std::uint64_t used_bytes, std::uint64_t free_bytes) {
  const std::uint64_t room = used_bytes + free_bytes;
  return fmt::format("[{}] {}% full: {} used, {} free", bar_of(used_bytes, 0, room, 30),
                     100 * used_bytes / std::max(room, 1UL), show_size(used_bytes),
                     show_size(free_bytes));
}

std::string connections_table(const std::vector<ClientEntry>& clients) {
  if (clients.empty()) return "";
  TextTable table("<<><");
  table.add({"CLIENT", "EXPORT", "CONNECTIONS", "SINCE"});
  for (const ClientEntry& client : clients) {
    std::string who = or_dash(client.peer);
    if (!client.program.empty()) who += fmt::format(" ({})", client.program);
    if (client.tls) who += ", TLS";
    table.add({who, client.export_name, std::to_string(client.count), client.since});
  }
  return '\n' + table.text();
}

std::string compression_of(const Settings& settings) {
  std::string mode = name_for(settings.get(kCompress));
  if (settings.value(kMinSaving) == kMinSaving.initial) return mode;
  return fmt::format("{} (over {}%)", mode, settings.get(kMinSaving));
}

/// One line for each volume that holds only a part of an image.
std::string incomplete_notes(const std::vector<VolumeInfo>& volumes) {
  std::string text;
  for (const VolumeInfo& volume : volumes) {
    if (!volume.is_incomplete) continue;
    text += fmt::format("{} is incomplete: an import into it {}.\n", volume.name,
                        volume.is_importing ? "is running" : "did not finish");
  }
  return text.empty() ? text : '\n' + text;
}

TextTable volume_table(const ExportStat& summary) {
  TextTable facts("<<");
  for (const VolumeInfo& volume : summary.volumes) {
    std::string text = fmt::format("{}, {}, compression {}", volume.name,
                                   show_size(volume.size_bytes), compression_of(volume.settings));
    for (const Setting* setting : kSettings) {
      const bool is_shown = setting == &kCompress || setting == &kMinSaving;
      if (is_shown || volume.settings.value(*setting) == setting->initial) continue;
      text += ", " + phrase_of(*setting, volume.settings);
    }
    if (!volume.origin.empty()) text += ", clone of " + volume.origin;
    facts.add({"Volume", text});
  }
  facts.add({"Shard", summary.epochs.shard});
  return facts;
}

std::string closing_notes(const ExportStat& summary) {
  return incomplete_notes(summary.volumes) + connections_table(summary.connections) +
         reclaiming_line(summary.reclaiming);
}

}  // namespace

std::string show_epoch(Epoch epoch) { return std::to_string(raw(epoch)); }

std::string epoch_list(const std::vector<Epoch>& epochs) {
  std::string text;
  for (std::size_t first = 0, last = 0; first < epochs.size(); first = ++last) {
    while (last + 1 < epochs.size() && epochs[last + 1] == next(epochs[last])) ++last;
    text += (first == 0 ? "" : ", ") + show_epoch(epochs[first]);
    if (last > first) text += '-' + show_epoch(epochs[last]);
  }
  return or_dash(text);
}

std::string schedule_phrase(const Settings& settings) {
  std::string text;
  for (const Setting* setting : kSettings) {
    if (setting->scope != Setting::Scope::shard) continue;
    text += (text.empty() ? "" : ", ") + phrase_of(*setting, settings);
  }
  return text;
}

std::string dropped_line(const std::string& shard, const std::vector<Epoch>& dropped) {
  if (dropped.empty()) return fmt::format("No snapshot of {} to drop.\n", shard);
  return fmt::format("Dropped snapshot{} {} of {}.\n", dropped.size() > 1 ? "s" : "",
                     epoch_list(dropped), shard);
}

std::string volumes_view(const ListReply& list) {
  if (list.volumes.empty()) return "No volumes yet; make one with 'varve create'.\n";
  TextTable table("<><>>><><");
  table.add(
      {"VOLUME", "SIZE", "SHARD", "HCE", "STAGING", "SNAPSHOTS", "COMPRESS", "CLIENTS", "ORIGIN"});
  std::vector<VolumeInfo> volumes;
  for (const auto& [volume, hce, staging, snapshot_count] : list.volumes) {
    table.add({volume.name, show_size(volume.size_bytes), volume.shard, show_epoch(hce),
               show_epoch(staging), std::to_string(snapshot_count), compression_of(volume.settings),
               std::to_string(volume.clients), or_dash(volume.origin)});
    volumes.push_back(volume);
  }
  return fmt::format("{}{}\nStore {}\n{}", table.text(), incomplete_notes(volumes),
                     space_phrase(list.used_bytes, list.free_bytes),
                     connections_table(list.connections));
}

std::string stat_view(const StoreStat& reply) {
  const StoreInfo& store = reply.store;
  TextTable facts("<<");
  const char* state =
      is_degraded(store) ? "degraded: only one half of the mirror is current" : "good";
  facts.add({"State", store.failure.empty() ? state : "read-only: " + store.failure});
  facts.add({"Space", space_phrase(store.used_bytes, store.free_bytes)});
  facts.add({"Size", show_size(store.size_bytes)});
  facts.add({"Index", show_size(store.index_bytes) + " of what is used"});
  facts.add({"Volumes", std::to_string(reply.volume_count)});
  for (const HalfInfo& half : store.halves) {
    facts.add({"Copy", fmt::format("{} ({})", or_dash(half.path), name_for(half.state))});
  }
  if (store.checksum_errors != 0) {
    facts.add({"Checksum errors", std::to_string(store.checksum_errors) + "; run 'varve scrub'"});
  }
  facts.add({"Format", std::to_string(store.format)});
  facts.add({"Id", store.id});
  if (store.parent) {
    const auto& [relation, path, since] = *store.parent;
    const std::string time = since == WallTime() ? "" : " at " + iso_time(since);
    facts.add({"Parent", fmt::format("{} from {}{}", name_for(relation), or_dash(path), time)});
  }
  return facts.text() + connections_table(reply.connections) + reclaiming_line(store.reclaiming);
}

std::string stat_view(const TimelineStat& reply) {
  TextTable facts = volume_table(reply.summary);
  facts.add({"HCE", show_epoch(reply.summary.epochs.hce)});
  facts.add({"Schedule", schedule_phrase(reply.settings)});
  if (reply.unfinished_group_epoch != Epoch{}) {
    facts.add({"Group commit", fmt::format("epoch {} is unfinished; see 'varve group status'",
                                           raw(reply.unfinished_group_epoch))});
  }

  std::vector<std::pair<const char*, EpochEntry>> rows;
  rows.reserve(reply.snapshots.size());
  for (const EpochEntry& snapshot : reply.snapshots) {
    rows.emplace_back(snapshot.held == true ? "snapshot, held" : "snapshot", snapshot);
  }
  rows.emplace_back(reply.receiving ? "receiving" : "staging",
                    EpochEntry{reply.summary.epochs.staging, reply.staging_usage});
  for (const EpochEntry& log : reply.intent_log_usage) rows.emplace_back("intent log", log);
  std::uint64_t largest = 0;
  for (const auto& [state, entry] : rows) largest = std::max(largest, entry.usage.stored_bytes);

  TextTable epochs("><<<>>>><");
  epochs.add({"EPOCH", "STATE", "LABEL", "TIME", "LOGICAL", "STORED", "RATIO", "UNIQUE",
              "SPACE (# unique)"});
  for (const auto& [state, entry] : rows) {
    epochs.add({show_epoch(entry.epoch), state, or_dash(entry.label.value_or("")),
                entry.time.value_or("-"), show_size(entry.usage.logical_bytes),
                show_size(entry.usage.stored_bytes), ratio_of(entry.usage),
                entry.unique_bytes ? show_size(*entry.unique_bytes) : "-",
                bar_of(entry.unique_bytes.value_or(0), entry.usage.stored_bytes, largest, 16)});
  }
  return facts.text() + '\n' + epochs.text() + closing_notes(reply.summary);
}

std::string stat_view(const EpochStat& reply) {
  const EpochEntry& entry = reply.entry;
  TextTable facts = volume_table(reply.summary);
  facts.add({"Epoch", show_epoch(entry.epoch)});
  facts.add({"Logical", show_size(entry.usage.logical_bytes)});
  facts.add({"Stored", show_size(entry.usage.stored_bytes)});
  facts.add({"Ratio", ratio_of(entry.usage)});
  if (entry.unique_bytes) {
    facts.add({"Unique", show_size(*entry.unique_bytes) + " (what dropping it would free)"});
    facts.add({"Label", or_dash(entry.label.value_or(""))});
    facts.add({"Time", entry.time.value_or("-")});
  }
  return facts.text() + closing_notes(reply.summary);
}

std::string damage_view(const CheckReport& report) {
  const std::string checked = "Verified " + show_size(report.checked_bytes);
  if (report.damage_found == 0) return checked + ": no damage.\n";
  TextTable table("<>><<<");
  table.add({"VOLUME", "OFFSET", "LENGTH", "EPOCHS", "REPAIRED", "WHAT"});
  for (const Damage& damage : report.damage) {
    const bool has_range = !damage.volume.empty();
    table.add({or_dash(damage.volume), has_range ? std::to_string(damage.range.offset) : "-",
               has_range ? std::to_string(damage.range.length) : "-", epoch_list(damage.epochs),
               damage.repaired ? "yes" : "no", damage.what});
  }
  const std::size_t shown = report.damage.size();
  return fmt::format(
      "{}\n{}: {} damaged, {} repaired{}.\n", table.text(), checked, report.damage_found,
      report.damage_repaired,
      report.damage_found == shown ? "" : fmt::format("; the first {} are shown", shown));
}

}  // namespace varve
