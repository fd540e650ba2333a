// The snapshots of a shard at the two ends of a send, and what follows from comparing them. Pure.
#pragma once

#include <span>

#include "iouring/result.h"
#include "nbd/protocol/control/send_messages.h"
#include "store/api/reports.h"

namespace varve {

/// Null unless the history has this very snapshot.
[[nodiscard]] const SnapshotInfo* find_in(const HistoryReply& history,
                                          const SnapshotInfo& snapshot);

/// The source's snapshots that follow the destination's HCE. Fails with Errc::exists if the source
/// does not have that one.
[[nodiscard]] Result<std::span<const SnapshotInfo>> snapshots_to_send(
    const HistoryReply& source, const HistoryReply& destination);
/// The same for the one that `name` stands for. It is empty if the destination has that.
[[nodiscard]] Result<std::span<const SnapshotInfo>> snapshot_to_send(
    const HistoryReply& source, const HistoryReply& destination, const ExportName& name);
/// Points into the destination's snapshots. Null if there is none.
[[nodiscard]] const SnapshotInfo* newest_in_common(const HistoryReply& source,
                                                   const HistoryReply& destination);

/// True if the copy is known to hold the original. In a shard of several volumes, a sender or a
/// server of the first release may have put a renamed volume's contents under any name.
[[nodiscard]] bool is_copy_of(const Lineage& copy, const Lineage& original, bool has_siblings);

}  // namespace varve
