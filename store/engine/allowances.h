// Holds writes and commands to the volumes' quotas, and keeps them out of reserved space.
//
// This gate comes before Admission. The backlog counts in full, although much of it usually
// replaces old data. So whoever does not fit waits for a checkpoint, and for reclaiming, before a
// refusal.
#pragma once

#include "store/engine/engine.h"

namespace varve {

/// What a write asks for.
struct Demand {
  VolumeId volume{};
  /// Only there does a reservation hold.
  bool is_to_staging = false;
  std::uint64_t length = 0;
  Tier tier = Tier::write;
  Backlog added;
  /// Only there does a grant hold.
  bool is_to_batch = false;
};

/// True if the volume's grant covers it.
[[nodiscard]] bool is_granted(const Engine& engine, const Demand& demand);
/// True if the volume's reservation or grant covers it, so that a full store must take it too.
[[nodiscard]] bool is_reserved(const Engine& engine, const Demand& demand);
[[nodiscard]] bool is_allowed(const Engine& engine, const Demand& demand);
/// Returns, without suspending again, once it is allowed.
Task<Result<>> await_allowance(Engine& engine, Demand demand);

/// What could be added to the volume's grant now. Its account must be loaded if it has a quota.
[[nodiscard]] std::uint64_t grantable_bytes(const Engine& engine, const Volume& volume);
/// The share of that which a grant gets unless it needs more, as one part in this many.
inline constexpr std::uint64_t kGrantDivisor = 8;

/// For a command that has passed its check. Fails with Errc::no_space if the reservations would not
/// fit afterwards.
[[nodiscard]] Result<> check_reservations(const Engine& engine, const Command& command);
/// Waits until the figures behind that check are as exact as they get.
Task<> settle_reservations(Engine& engine, ShardId shard, Duration longest = Duration::max());

}  // namespace varve
