// Decides which snapshots a keep rule lets go. Pure: no I/O, no clock.
#pragma once

#include <array>
#include <span>
#include <string_view>
#include <vector>

#include "store/api/reports.h"

namespace varve {

/// One count of a KeepRule, and the word for it.
struct KeepTerm {
  std::string_view name;
  std::uint32_t KeepRule::* count;
};

inline constexpr std::array<KeepTerm, 6> kKeepTerms{{{"last", &KeepRule::last},
                                                     {"hourly", &KeepRule::hourly},
                                                     {"daily", &KeepRule::daily},
                                                     {"weekly", &KeepRule::weekly},
                                                     {"monthly", &KeepRule::monthly},
                                                     {"yearly", &KeepRule::yearly}}};

/// The snapshots that no term of `rule` keeps. Both lists ascend.
///
/// `last=N` keeps the newest N. `hourly=N` keeps the newest snapshot in each of the last N hours
/// that have one, and so on, in UTC and with weeks from Monday. Labelled snapshots stay and count
/// towards no term. The newest snapshot always stays.
[[nodiscard]] std::vector<Epoch> expired_snapshots(std::span<const SnapshotInfo> snapshots,
                                                   const KeepRule& rule);

}  // namespace varve
