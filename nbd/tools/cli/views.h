// The tables that `list`, `stat`, `check` and `scrub` print, and phrases that several commands use.
#pragma once

#include "nbd/protocol/control/query_messages.h"

namespace varve {

[[nodiscard]] std::string volumes_view(const ListReply& list);
[[nodiscard]] std::string stat_view(const StoreStat& reply);
[[nodiscard]] std::string stat_view(const TimelineStat& reply);
[[nodiscard]] std::string stat_view(const EpochStat& reply);
[[nodiscard]] std::string damage_view(const CheckReport& report);

[[nodiscard]] std::string show_epoch(Epoch epoch);
/// Such as "1-3, 7".
[[nodiscard]] std::string epoch_list(const std::vector<Epoch>& epochs);
/// Of all the settings of a shard.
[[nodiscard]] std::string schedule_phrase(const Settings& settings);
[[nodiscard]] std::string dropped_line(const std::string& shard, const std::vector<Epoch>& dropped);

}  // namespace varve
