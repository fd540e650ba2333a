#include "nbd/tools/cli/views.h"

#include <cmath>

#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/cli/text_table.h"
#include "nbd/tools/cli/values.h"

namespace varve {
namespace {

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

/// Names only the first few.
std::string name_list(const std::vector<std::string>& names) {
  constexpr std::size_t kMostShown = 5;
  std::string text;
  for (const std::string& name : std::span(names).first(std::min(names.size(), kMostShown))) {
    text += (text.empty() ? "" : ", ") + name;
  }
  if (names.size() > kMostShown) text += fmt::format(" and {} more", names.size() - kMostShown);
  return text;
}

std::string state_of(const EpochEntry& snapshot) {
  std::string state = "snapshot";
  if (snapshot.held == true) state += ", held";
  if (snapshot.is_protected == true) state += ", protected";
  if (snapshot.clones && !snapshot.clones->empty()) state += ", cloned";
  return state;
}

void add_scrubs(TextTable& facts, const StoreInfo& store) {
  if (!store.settings.has(kScrubEvery)) return;
  const auto outcome = [](const ScrubTotals& scrub) {
    return scrub.damage_found == 0
               ? "no damage"
               : fmt::format("{} damaged, {} repaired", scrub.damage_found, scrub.damage_repaired);
  };
  facts.add({"Schedule", phrase_of(kScrubEvery, store.settings)});
  const std::optional<ScrubTotals>& last = store.last_scrub;
  facts.add({"Last scrub", last ? fmt::format("{}: {} verified, {}", iso_time(last->time),
                                              show_size(last->checked_bytes), outcome(*last))
                                : "none yet"});
  if (const std::optional<ScrubTotals>& now = store.current_scrub) {
    facts.add({"Scrubbing", fmt::format("since {}: {} verified so far, {}", iso_time(now->time),
                                        show_size(now->checked_bytes), outcome(*now))});
  }
}

TextTable volume_table(const ExportStat& summary) {
  TextTable facts("<<");
  for (const VolumeInfo& volume : summary.volumes) {
    std::string text = fmt::format("{}, {}, compression {}", volume.name,
                                   show_size(volume.size_bytes), compression_of(volume.settings));
    for (const Setting* setting : kSettings) {
      const bool is_shown = setting == &kCompress || setting == &kMinSaving ||
                            setting == &kExclusive || setting->is_for_admins;
      if (is_shown || volume.settings.value(*setting) == setting->initial) continue;
      text += ", " + phrase_of(*setting, volume.settings);
    }
    if (volume.used_bytes) text += ", uses " + show_size(*volume.used_bytes);
    if (!volume.origin.empty()) text += ", clone of " + volume.origin;
    facts.add({"Volume", text});
  }
  facts.add({"Shard", summary.epochs.shard});
  return facts;
}

/// Each setting for sharing that is on, and how near the volume is to it.
std::string sharing_phrase(const VolumeInfo& volume) {
  const Settings& settings = volume.settings;
  std::string text;
  const auto add = [&](const std::string& part) { text += (text.empty() ? "" : "; ") + part; };
  if (const Reservation reservation = settings.get(kReserve); reservation.bytes > 0) {
    add(fmt::format("reserve {}{}, with {} set aside", reservation.is_full ? "all " : "",
                    show_size(reservation.bytes), show_size(volume.set_aside_bytes)));
  }
  if (const std::uint64_t quota = settings.get(kQuota); quota > 0) {
    const auto used = static_cast<double>(volume.used_bytes.value_or(0));
    add(fmt::format("quota {}, {:.0f}% used", show_size(quota),
                    100 * used / static_cast<double>(quota)));
  }
  if (const std::uint64_t limit = settings.get(kLimitIops); limit > 0) {
    add(fmt::format("limit {} IOPS, now {}", limit, volume.load.requests_per_second));
  }
  if (const std::uint64_t limit = settings.get(kLimitBandwidth); limit > 0) {
    add(fmt::format("limit {}/s, now {}/s", show_size(limit),
                    show_size(volume.load.bytes_per_second)));
  }
  if (settings.get(kExclusive))
    add(volume.writer.empty() ? "exclusive, and free" : "exclusive, held by " + volume.writer);
  if (volume.evicted > 0) add(fmt::format("{} evicted", volume.evicted));
  return text;
}

std::string closing_notes(const ExportStat& summary) {
  return volume_notes(summary.volumes) + connections_table(summary.connections) +
         reclaiming_line(summary.reclaiming);
}

}  // namespace

std::string or_dash(const std::string& text) { return text.empty() ? "-" : text; }

std::string space_phrase(std::uint64_t used_bytes, std::uint64_t reserved_bytes,
                         std::uint64_t free_bytes) {
  const std::uint64_t room = used_bytes + reserved_bytes + free_bytes;
  return fmt::format(
      "[{}] {}% full: {} used, {}{} free", bar_of(used_bytes, reserved_bytes, room, 30),
      100 * (room - free_bytes) / std::max(room, 1UL), show_size(used_bytes),
      reserved_bytes == 0 ? "" : show_size(reserved_bytes) + " reserved, ", show_size(free_bytes));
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

std::string volume_notes(const std::vector<VolumeInfo>& volumes) {
  std::string text;
  for (const VolumeInfo& volume : volumes) {
    if (const std::string sharing = sharing_phrase(volume); !sharing.empty()) {
      text += fmt::format("{}: {}.\n", volume.name, sharing);
    }
    if (volume.is_incomplete) {
      text += fmt::format("{} is incomplete: an import into it {}.\n", volume.name,
                          volume.is_importing ? "is running" : "did not finish");
    }
    if (!volume.split) continue;
    const auto& [done_bytes, obstacle] = *volume.split;
    text += fmt::format("{} is being split from its origin: {} of {} done{}.\n", volume.name,
                        show_size(done_bytes), show_size(volume.size_bytes),
                        obstacle.empty() ? "" : ", but " + obstacle);
  }
  return text.empty() ? text : '\n' + text;
}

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

std::string dropped_line(const std::string& shard, const std::vector<Epoch>& dropped,
                         bool is_dry_run) {
  if (dropped.empty()) return fmt::format("No snapshot of {} to drop.\n", shard);
  return fmt::format("{} snapshot{} {} of {}.\n", is_dry_run ? "Would drop" : "Dropped",
                     dropped.size() > 1 ? "s" : "", epoch_list(dropped), shard);
}

std::string freed_lines(const Freed& freed, bool has_deleted, bool is_dry_run) {
  std::string text;
  if (freed.spared && !freed.spared->empty()) {
    text += fmt::format("Protected, and so kept: {}.\n", epoch_list(*freed.spared));
  }
  if (!freed.freed_bytes || !has_deleted) return text;
  std::string why;
  if (freed.clones && !freed.clones->empty()) {
    why += fmt::format(" What these clones can read stays until they are split or removed: {}.",
                       name_list(*freed.clones));
  }
  if (freed.readers.value_or(0) > 0)
    why += " What clients are reading stays until they disconnect.";
  if (why.empty() && *freed.freed_bytes == 0) {
    why = " It holds no data that other snapshots or volumes do not need too.";
  }
  return fmt::format("{}That {} {}.{}\n", text, is_dry_run ? "would free" : "frees",
                     *freed.freed_bytes == 0 ? "nothing" : show_size(*freed.freed_bytes), why);
}

std::string history_view(const JournalReply& journal) {
  if (journal.entries.empty()) return "Nothing has been recorded yet.\n";
  TextTable table("<<<");
  table.add({"TIME", "USER", "COMMAND"});
  for (const JournalLine& line : journal.entries) table.add({line.time, line.user, line.command});
  return table.text();
}

std::string stat_view(const StoreStat& reply) {
  const StoreInfo& store = reply.store;
  TextTable facts("<<");
  const char* state =
      is_degraded(store) ? "degraded: only one half of the mirror is current" : "good";
  facts.add({"State", store.failure.empty() ? state : "read-only: " + store.failure});
  facts.add({"Space", space_phrase(store.used_bytes, store.reserved_bytes, store.free_bytes)});
  facts.add({"Size", show_size(store.size_bytes)});
  facts.add({"Index", show_size(store.index_bytes) + " of what is used"});
  if (reply.pinned_bytes.value_or(0) > 0) {
    facts.add({"Pinned", show_size(reply.pinned_bytes.value_or(0)) +
                             " of what is used; 'varve list' shows by what"});
  }
  facts.add({"Volumes", std::to_string(reply.volume_count)});
  for (const HalfInfo& half : store.halves) {
    facts.add({"Copy", fmt::format("{} ({})", or_dash(half.path), name_for(half.state))});
  }
  if (store.checksum_errors != 0) {
    facts.add({"Checksum errors", std::to_string(store.checksum_errors) + "; run 'varve scrub'"});
  }
  add_scrubs(facts, store);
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
    facts.add(
        {"Group", fmt::format("a command for epoch {} is unfinished; see 'varve group status'",
                              raw(reply.unfinished_group_epoch))});
  }

  std::vector<std::pair<std::string, EpochEntry>> rows;
  rows.reserve(reply.snapshots.size());
  for (const EpochEntry& snapshot : reply.snapshots) {
    rows.emplace_back(state_of(snapshot), snapshot);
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
    facts.add({"State", state_of(entry)});
    if (entry.clones && !entry.clones->empty()) facts.add({"Clones", name_list(*entry.clones)});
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
