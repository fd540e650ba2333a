// One shard's part in a commit across servers.
//
// Every member first prepares the round, durably and with the list of members. Only then does any
// commit it. So whoever finds the round committed on one member must commit it on all, and whoever
// finds it committed on none may cancel it. Callers keep out of each other's way with
// store/schedule/claims.h.
#pragma once

#include <string>

#include "iouring/result.h"
#include "iouring/task.h"
#include "store/api/group.h"

namespace varve {

struct Engine;

/// `name` is a volume or a shard. All changes are durable on return.
class Rounds {
 public:
  Rounds(Engine& engine, Actor actor, std::string name)
      : engine_(engine), actor_(std::move(actor)), name_(std::move(name)) {}

  [[nodiscard]] Result<GroupState> state() const;

  /// Prepares a plain round, or opens a batch for writes through an ExportName with its writer.
  /// Unless `may_be_closed`, the round's epoch must still be open.
  Task<Result<>> begin(Round round, bool may_be_closed) const;
  /// Prepares a batch with the writes that have returned, and refuses further ones.
  Task<Result<>> seal(RoundId batch) const;
  Task<Result<>> commit(RoundId round) const;
  /// Discards a batch's writes. Those of a plain round stay, as after a flush-only commit.
  Task<Result<>> cancel(RoundId round) const;
  /// Records that every member has committed the round, and that the group consists of `members`
  /// from now on. With none the group is forgotten.
  Task<Result<>> settle(RoundId round, GroupMembers members) const;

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
