#include "nbd/tools/cli/views.h"

#include <algorithm>
#include <cmath>

#include "nbd/protocol/control/json.h"
#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/cli/text_table.h"
#include "store/api/types.h"

namespace varve {
namespace {

std::string ratio_of(const Json& usage) {
  if (usage.at("stored_bytes") == 0) return "-";
  return fmt::format("{:.2f}x", usage.at("compression_ratio").get<double>());
}

std::string reclaiming_line(const Json& reply) {
  if (reply.at("reclaiming") == false) return "";
  return "\nSpace is still being reclaimed, so these figures will change.\n";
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

std::string space_phrase(const Json& store) {
  const std::uint64_t used = store.at("used_bytes");
  const std::uint64_t room = used + store.at("free_bytes").get<std::uint64_t>();
  return fmt::format("[{}] {}% full: {} used, {} free", bar_of(used, 0, room, 30),
                     100 * used / std::max(room, 1UL), size_at(store, "used_bytes"),
                     size_at(store, "free_bytes"));
}

std::string connections_table(const Json& reply) {
  if (reply.at("connections").empty()) return "";
  TextTable table("<<><");
  table.add({"CLIENT", "EXPORT", "CONNECTIONS", "SINCE"});
  for (const Json& client : reply.at("connections")) {
    std::string who = text_at(client, "peer");
    if (has_text(client, "program")) who += fmt::format(" ({})", text_at(client, "program"));
    if (client.at("tls") == true) who += ", TLS";
    table.add({who, text_at(client, "export"), text_at(client, "count"), text_at(client, "since")});
  }
  return '\n' + table.text();
}

std::string compression_at(const Json& volume) {
  if (volume.at("min_saving_percent") == Packing{}.min_saving_percent) {
    return text_at(volume, "compress");
  }
  return fmt::format("{} (over {}%)", text_at(volume, "compress"),
                     text_at(volume, "min_saving_percent"));
}

/// One line for each volume that holds only a part of an image.
std::string incomplete_notes(const Json& reply) {
  std::string text;
  for (const Json& volume : reply.at("volumes")) {
    if (!volume.value("incomplete", false)) continue;
    text += fmt::format("{} is incomplete: an import into it {}.\n", text_at(volume, "name"),
                        volume.at("importing") == true ? "is running" : "did not finish");
  }
  return text.empty() ? text : '\n' + text;
}

void add_volume_rows(TextTable& facts, const Json& reply) {
  for (const Json& volume : reply.at("volumes")) {
    std::string text = fmt::format("{}, {}, compression {}", text_at(volume, "name"),
                                   size_at(volume, "size_bytes"), compression_at(volume));
    if (has_text(volume, "origin")) text += ", clone of " + text_at(volume, "origin");
    facts.add({"Volume", text});
  }
  facts.add({"Shard", text_at(reply, "shard")});
}

void add_epoch_row(TextTable& table, const std::string& epoch, const char* state, const Json& usage,
                   std::uint64_t largest) {
  const bool is_snapshot = usage.contains("unique_bytes");
  table.add({epoch, state, is_snapshot ? text_at(usage, "label") : "-",
             is_snapshot ? text_at(usage, "time") : "-", size_at(usage, "logical_bytes"),
             size_at(usage, "stored_bytes"), ratio_of(usage),
             is_snapshot ? size_at(usage, "unique_bytes") : "-",
             bar_of(usage.value("unique_bytes", 0UL), usage.at("stored_bytes"), largest, 16)});
}

}  // namespace

bool has_text(const Json& object, const char* key) {
  return !object.at(key).get_ref<const std::string&>().empty();
}

std::string text_at(const Json& object, const char* key) {
  const Json& value = object.at(key);
  if (!value.is_string()) return value.dump();
  return has_text(object, key) ? value.get<std::string>() : "-";
}

std::string size_at(const Json& object, const char* key) {
  return show_size(object.at(key).get<std::uint64_t>());
}

std::string epoch_list(const Json& epochs) {
  const auto numbers = epochs.get<std::vector<std::uint64_t>>();
  std::string text;
  for (std::size_t first = 0, last = 0; first < numbers.size(); first = ++last) {
    while (last + 1 < numbers.size() && numbers[last + 1] == numbers[last] + 1) ++last;
    text += fmt::format("{}{}", first == 0 ? "" : ", ", numbers[first]);
    if (last > first) text += fmt::format("-{}", numbers[last]);
  }
  return text.empty() ? "-" : text;
}

std::string schedule_phrase(const Json& reply) {
  const std::chrono::milliseconds period(reply.at("commit_every_ms").get<std::int64_t>());
  KeepRule rule;
  for (const KeepTerm& term : kKeepTerms) {
    rule.*term.count = reply.at("keep").value(std::string(term.name), 0U);
  }
  return fmt::format("{}, keep {}",
                     period.count() == 0 ? "no timed commits" : "commit every " + show_time(period),
                     show_keep_rule(rule));
}

std::string volumes_view(const Json& reply) {
  if (reply.at("volumes").empty()) return "No volumes yet; make one with 'varve create'.\n";
  TextTable table("<><>>><><");
  table.add(
      {"VOLUME", "SIZE", "SHARD", "HCE", "STAGING", "SNAPSHOTS", "COMPRESS", "CLIENTS", "ORIGIN"});
  for (const Json& volume : reply.at("volumes")) {
    table.add({text_at(volume, "name"), size_at(volume, "size_bytes"), text_at(volume, "shard"),
               text_at(volume, "hce"), text_at(volume, "staging"),
               text_at(volume, "snapshot_count"), compression_at(volume),
               text_at(volume, "clients"), text_at(volume, "origin")});
  }
  return fmt::format("{}{}\nStore {}\n{}", table.text(), incomplete_notes(reply),
                     space_phrase(reply), connections_table(reply));
}

std::string store_view(const Json& reply) {
  TextTable facts("<<");
  std::string state = reply.at("degraded") == true ? "degraded: only one copy is current" : "good";
  if (has_text(reply, "failure")) state = "read-only: " + text_at(reply, "failure");
  facts.add({"State", state});
  facts.add({"Space", space_phrase(reply)});
  facts.add({"Size", size_at(reply, "size_bytes")});
  facts.add({"Index", size_at(reply, "index_bytes") + " of what is used"});
  facts.add({"Volumes", text_at(reply, "volume_count")});
  for (const Json& copy : reply.at("copies")) {
    facts.add({"Copy", fmt::format("{} ({})", text_at(copy, "path"), text_at(copy, "state"))});
  }
  if (reply.at("checksum_errors") != 0) {
    facts.add({"Checksum errors", text_at(reply, "checksum_errors") + "; run 'varve scrub'"});
  }
  facts.add({"Id", text_at(reply, "id")});
  if (const Json parent = reply.value("parent", Json()); parent.is_object()) {
    const std::string since = has_text(parent, "since") ? " at " + text_at(parent, "since") : "";
    facts.add({"Parent", fmt::format("{} from {}{}", text_at(parent, "relation"),
                                     text_at(parent, "path"), since)});
  }
  return facts.text() + connections_table(reply) + reclaiming_line(reply);
}

std::string timeline_view(const Json& reply) {
  TextTable facts("<<");
  add_volume_rows(facts, reply);
  facts.add({"HCE", text_at(reply, "hce")});
  facts.add({"Schedule", schedule_phrase(reply)});
  if (reply.at("unfinished_group_epoch") != 0) {
    facts.add({"Group commit", fmt::format("epoch {} is unfinished; see 'varve group status'",
                                           text_at(reply, "unfinished_group_epoch"))});
  }

  std::uint64_t largest = reply.at("stored_bytes");
  for (const char* kind : {"snapshots", "intent_log_usage"}) {
    for (const Json& epoch : reply.at(kind)) {
      largest = std::max(largest, epoch.at("stored_bytes").get<std::uint64_t>());
    }
  }
  TextTable epochs("><<<>>>><");
  epochs.add({"EPOCH", "STATE", "LABEL", "TIME", "LOGICAL", "STORED", "RATIO", "UNIQUE",
              "HOLDS (# alone)"});
  for (const Json& snapshot : reply.at("snapshots")) {
    add_epoch_row(epochs, text_at(snapshot, "epoch"),
                  snapshot.value("held", false) ? "snapshot, held" : "snapshot", snapshot, largest);
  }
  add_epoch_row(epochs, text_at(reply, "staging"),
                reply.value("receiving", false) ? "receiving" : "staging", reply, largest);
  for (const Json& log : reply.at("intent_log_usage")) {
    add_epoch_row(epochs, text_at(log, "epoch"), "intent log", log, largest);
  }
  return facts.text() + '\n' + epochs.text() + incomplete_notes(reply) + connections_table(reply) +
         reclaiming_line(reply);
}

std::string epoch_view(const Json& reply) {
  TextTable facts("<<");
  add_volume_rows(facts, reply);
  facts.add({"Epoch", text_at(reply, "epoch")});
  facts.add({"Logical", size_at(reply, "logical_bytes")});
  facts.add({"Stored", size_at(reply, "stored_bytes")});
  facts.add({"Ratio", ratio_of(reply)});
  if (reply.contains("unique_bytes")) {
    facts.add({"Unique", size_at(reply, "unique_bytes") + " (what dropping it would free)"});
    facts.add({"Label", text_at(reply, "label")});
    facts.add({"Time", text_at(reply, "time")});
  }
  return facts.text() + incomplete_notes(reply) + connections_table(reply) + reclaiming_line(reply);
}

std::string damage_view(const Json& reply) {
  const std::string checked = "Verified " + size_at(reply, "checked_bytes");
  if (reply.at("damage_found") == 0) return checked + ": no damage.\n";
  TextTable table("<>><<<");
  table.add({"VOLUME", "OFFSET", "LENGTH", "EPOCHS", "REPAIRED", "WHAT"});
  for (const Json& damage : reply.at("damage")) {
    const bool has_range = has_text(damage, "volume");
    table.add({text_at(damage, "volume"), has_range ? text_at(damage, "offset") : "-",
               has_range ? text_at(damage, "length") : "-", epoch_list(damage.at("epochs")),
               damage.at("repaired") == true ? "yes" : "no", text_at(damage, "what")});
  }
  const std::size_t shown = reply.at("damage").size();
  return fmt::format(
      "{}\n{}: {} damaged, {} repaired{}.\n", table.text(), checked, text_at(reply, "damage_found"),
      text_at(reply, "damage_repaired"),
      reply.at("damage_found") == shown ? "" : fmt::format("; the first {} are shown", shown));
}

}  // namespace varve
