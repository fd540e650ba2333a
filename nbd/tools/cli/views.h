// The tables that `stat`, `history`, `check` and `scrub` print, and phrases that several commands
// use.
#pragma once

#include "nbd/protocol/control/query_messages.h"

namespace varve {

[[nodiscard]] std::string history_view(const JournalReply& journal);
[[nodiscard]] std::string stat_view(const StoreStat& reply);
[[nodiscard]] std::string stat_view(const TimelineStat& reply);
[[nodiscard]] std::string stat_view(const EpochStat& reply);
[[nodiscard]] std::string damage_view(const CheckReport& report);

[[nodiscard]] std::string show_epoch(Epoch epoch);
/// Such as "1-3, 7".
[[nodiscard]] std::string epoch_list(const std::vector<Epoch>& epochs);
/// Of all the settings of a shard.
[[nodiscard]] std::string schedule_phrase(const Settings& settings);
/// Says which snapshots went, or would go.
[[nodiscard]] std::string dropped_line(const std::string& shard, const std::vector<Epoch>& dropped,
                                       bool is_dry_run);
/// Says what a deletion frees, and why it does not free more.
[[nodiscard]] std::string freed_lines(const Freed& freed, bool has_deleted, bool is_dry_run);

// `list` has these in common with `stat`.
[[nodiscard]] std::string or_dash(const std::string& text);
[[nodiscard]] std::string space_phrase(std::uint64_t used_bytes, std::uint64_t reserved_bytes,
                                       std::uint64_t free_bytes);
[[nodiscard]] std::string compression_of(const Settings& settings);
[[nodiscard]] std::string connections_table(const std::vector<ClientEntry>& clients);
/// One line for each volume that holds only a part of an image, or that is being split.
[[nodiscard]] std::string volume_notes(const std::vector<VolumeInfo>& volumes);

}  // namespace varve
