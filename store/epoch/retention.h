// Decides which snapshots a keep rule lets go. Pure: no I/O, no clock.
#pragma once

#include <span>
#include <vector>

#include "store/api/reports.h"

namespace varve {

/// The snapshots that no term of `rule` keeps. Both lists ascend.
///
/// `last=N` keeps the newest N. `hourly=N` keeps the newest snapshot in each of the last N hours
/// that have one, and so on, in UTC and with weeks from Monday. Labelled snapshots stay and count
/// towards no term. Held and protected ones stay too, as does the newest.
[[nodiscard]] std::vector<Epoch> expired_snapshots(std::span<const SnapshotInfo> snapshots,
                                                   const KeepRule& rule);

}  // namespace varve
