// One shard's part in a commit, an abort, a rollback or a slip across servers.
//
// Every member first prepares the round, durably and with the list of members. Only then does any
// commit it. So whoever finds the round committed on one member must commit it on all, and whoever
// finds it committed on none may cancel it. Callers keep out of each other's way with
// store/schedule/claims.h.
#pragma once

#include <map>
#include <string>

#include "iouring/result.h"
#include "iouring/task.h"
#include "store/api/group.h"

namespace varve {

struct Engine;

/// With `deferred`, a step becomes durable only with the next one, which must follow at once.
enum class Flush : std::uint8_t { now, deferred };

/// `name` is a volume or a shard. All changes of rounds are durable on return.
class Rounds {
 public:
  Rounds(Engine& engine, Actor actor, std::string name)
      : engine_(engine), actor_(std::move(actor)), name_(std::move(name)) {}

  [[nodiscard]] Result<GroupState> state() const;

  /// Prepares a round, or opens a batch for writes through an ExportName with its writer. Without
  /// `force`, a snapshot's epoch must still be open, and what is to be discarded must have no
  /// client. An abort of epoch zero is one of staging.
  Task<Result<>> begin(Round round, bool force, Flush flush = Flush::now) const;
  /// Prepares a batch with the writes that have returned, and refuses further ones.
  Task<Result<>> seal(RoundId batch, Flush flush = Flush::now) const;
  /// Disconnects the clients of what the round discards.
  Task<Result<>> commit(RoundId round) const;
  /// Discards a batch's writes. Those of a plain round stay, as after a flush-only commit.
  Task<Result<>> cancel(RoundId round) const;
  /// Records that every member has committed the round, and that the group consists of `members`
  /// from now on. With none the group is forgotten.
  Task<Result<>> settle(RoundId round, GroupMembers members) const;

  /// Sets space aside for the batches to a volume of the shard: at least `least`, and up to
  /// `wanted` if there is plenty. Fails with Errc::no_space, and then leaves the grant as it was.
  /// Each committed batch refills the grant as far as there is plenty. No batch may be open. It may
  /// wait up to `longest` for space that is being freed.
  Task<Result<>> grant(ClaimId holder, std::string volume, std::uint64_t least,
                       std::uint64_t wanted, Duration longest) const;
  /// Of any shard.
  void end_grants(ClaimId holder) const;
  /// The sizes of the shard's grants, by the names of their volumes.
  [[nodiscard]] std::map<std::string, std::uint64_t> grants() const;
  /// False if it matters to a volume of the shard who writes to it, or how fast.
  [[nodiscard]] bool takes_any_writer() const;

  /// Makes the shard's writes wait, for at most `longest`. Nothing of this is stored.
  void pause(Duration longest) const;
  /// False if the pause had ended by itself, or there was none.
  [[nodiscard]] bool resume() const;

 private:
  Engine& engine_;
  Actor actor_;
  std::string name_;
};

}  // namespace varve
