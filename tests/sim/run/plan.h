// One burst of overlapping calls: first what is to be done, then what came of it.
#pragma once

#include <list>
#include <memory>
#include <vector>

#include "tests/sim/model/history.h"
#include "tests/sim/run/bundles.h"
#include "tests/sim/run/rig.h"

namespace varve::sim {

/// An open export. It may stay open over many bursts.
struct Client {
  Target target;
  /// For a reader of a snapshot: what it must see, whatever becomes of the snapshot.
  std::optional<Layer> frozen;
  std::unique_ptr<Disk> disk;
  bool revoked = false;
};

/// When a call ran and what it returned.
struct Reply {
  Interval time;
  /// None if the machine crashed first.
  std::optional<Result<>> result;
  /// For a call that was refused for lack of space: what the store called free just then.
  std::uint64_t free_bytes = 0;
};

struct Call {
  enum class Kind : std::uint8_t { write, zero, read, flush, write_bundle, read_bundle };

  Kind kind = Kind::flush;
  Client* client = nullptr;
  Range range;
  Source source = Source::hole();
  /// What a bundle puts into `range`.
  std::vector<Part> parts;
  bool is_forged = false;
  Buffer data;  ///< What a read returned.
  Reply reply;

  [[nodiscard]] bool is_read() const { return kind == Kind::read || kind == Kind::read_bundle; }
  [[nodiscard]] bool is_change() const { return !is_read() && kind != Kind::flush; }
};

struct PlannedCommand {
  Command command;
  Receipt receipt;
  Reply reply;
};

/// Work that changes no volume.
enum class Chore : std::uint8_t {
  none,
  await_idle,
  check,
  scrub,
  idle,
  pause,
  attach_mirror,
  detach_mirror
};

struct Plan {
  /// The calls of a lane follow each other. Lanes, commands and the chore all overlap.
  std::vector<std::vector<Call>> lanes;
  std::vector<PlannedCommand> commands;
  Chore chore = Chore::none;
  /// The shard whose writes a pause holds back.
  std::string paused;
  Reply chore_reply;
};

/// Which failures the state of the hardware excuses.
struct AllowedFailures {
  bool blemished = false;  ///< Findings of check(), but no failed read.
  bool damaged = false;    ///< Findings and failed reads.
  bool host_full = false;  ///< Lack of space, whatever the store calls free.
  bool limited = false;    ///< The same, for a quota or a reservation.
  bool failed = false;     ///< Anything: a write or a sync has failed.

  [[nodiscard]] bool allow_findings() const { return blemished || damaged; }
};

Client& connect(Rig& rig, std::list<Client>& clients, Target target);
Client& connect_reader(Rig& rig, std::list<Client>& clients, const ExportName& snapshot,
                       Layer contents);

/// Runs `plan` to its end or to a crash, and fills in the replies. `clock` gives the intervals.
void perform(Rig& rig, Plan& plan, std::uint64_t& clock);

/// Throws if a reply of `plan`, which began in the state `model`, breaks a rule.
[[nodiscard]] Burst audit(const Plan& plan, const Model& model, const std::list<Client>& clients,
                          AllowedFailures allowed);

/// Throws unless `snapshot`, which `burst` made of staging alone, is one point in time.
void audit_atomicity(const Burst& burst, const Model::Image& snapshot);

[[nodiscard]] std::string_view name_of(Call::Kind kind);
[[nodiscard]] std::string_view name_of(Chore chore);
[[nodiscard]] std::string describe(const Call& call);

}  // namespace varve::sim
