// One of Store's commands as a value, which both the model and the real store can carry out.
#pragma once

#include <optional>
#include <string>

#include "store/store.h"

namespace varve::sim {

enum class Verb : std::uint8_t {
  create,
  clone,
  remove,
  resize,
  grow,
  set,
  commit,
  flush,
  abort,
  rollback,
  slip,
  drop,
  note,
  rename,
  label,
  protect,
  reset,
  split,
  rewind,
  evict,
  configure,
  // Disk::claim_for_import(), followed by the call of that name.
  begin_import,
  finish_import,
  mark_complete,
  // Leases::take(), shape(), remove(), save_token() and commit().
  lease,
  shape,
  retire,
  save_token,
  deliver,
  // Rounds::begin(), seal(), commit(), cancel() and settle().
  begin,
  seal,
  decide,
  cancel,
  settle
};
inline constexpr std::size_t kVerbs = raw(Verb::settle) + 1;

[[nodiscard]] constexpr bool is_admin_verb(Verb verb) {
  return verb >= Verb::rename && verb <= Verb::configure;
}
[[nodiscard]] constexpr bool is_import_verb(Verb verb) {
  return verb == Verb::begin_import || verb == Verb::finish_import;
}
[[nodiscard]] constexpr bool is_lease_verb(Verb verb) {
  return verb >= Verb::lease && verb <= Verb::deliver;
}
[[nodiscard]] constexpr bool is_group_verb(Verb verb) { return verb >= Verb::begin; }

struct Command {
  Verb verb = Verb::flush;
  /// The volume or shard that is acted on, made or cloned from. A reset is a clone that
  /// replaces `clone_name`, and a rename gives that name.
  std::string name;
  std::optional<Epoch> epoch;
  /// What a commit gives its snapshot, or what a clone or a drop finds one by. A note's key.
  std::string label;
  std::string clone_name;
  /// The end of a drop's range.
  std::optional<Epoch> through;
  /// For commit and label: take the label from another snapshot. For protect: turn it on.
  bool flag = false;
  /// Where a new volume goes, or the shard of a lease.
  std::string shard;
  std::uint64_t size_bytes = 0;
  Settings settings;
  /// For create.
  bool is_incomplete = false;
  bool flush_only = false;
  /// For begin: the epoch may be closed already.
  bool force = false;
  /// Of a note or a resume_token, or a snapshot's new label.
  std::string text;
  /// The holder who gives the command. For lease: the one whom it made, if the reply was heard.
  LeaseId lease{};
  /// The goal of a lease, or the nonce of the snapshot that ends it.
  std::uint64_t nonce = 0;
  bool has_wrong_base = false;
  Round round;
};

/// What a command returns.
struct Receipt {
  Epoch closed{};    ///< From commit.
  LeaseGrant grant;  ///< From lease.
};

[[nodiscard]] std::string_view name_of(Verb verb);
[[nodiscard]] std::string describe(const Command& command);
[[nodiscard]] std::string describe(const GroupMembers& members);
[[nodiscard]] std::string describe(const Round& round);

/// True if a store that has carried out the command may look the same as one that has not. A client
/// that hears no reply to such a command gives it again.
[[nodiscard]] constexpr bool may_leave_no_sign(Verb verb) {
  return verb == Verb::note || verb == Verb::retire || verb == Verb::save_token;
}

[[nodiscard]] constexpr bool may_displace_readers(Verb verb) {
  return verb == Verb::remove || verb == Verb::reset || verb == Verb::rewind;
}

Task<Result<Receipt>> execute(Store& store, Command command);

}  // namespace varve::sim
