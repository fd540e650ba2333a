// Takes a command through the log.
#pragma once

#include <functional>

#include "store/engine/engine.h"

namespace varve {

struct Plan {
  Command command;
  /// The Disks that the command takes away, if any. Without `force` they make it fail instead.
  Attachments::Filter displaces;
  bool force = false;
  /// The command becomes durable only with the next one, which the caller is about to give.
  bool defers_flush = false;
};

/// A reply that logs nothing may rest on a command that is not durable yet, as "there is no such
/// volume" does on a removal. This gives it once a crash can no longer make it untrue.
Task<Result<>> durable_reply(Engine& engine, Result<> reply);
Task<Failure> durable_refusal(Engine& engine, Error cause);

/// Fails with Errc::busy if any Disk matches, and says that --force disconnects it.
[[nodiscard]] Result<> check_displaces_nobody(const Engine& engine,
                                              const Attachments::Filter& filter);

/// Fails as execute() would, except for the state of the device. Changes nothing.
[[nodiscard]] Result<> check_plan(const Engine& engine, const Plan& plan);
/// Appends and applies a command that has passed its check, where the log has room for it.
void log_command(Engine& engine, Command command, const Actor& actor);

/// Calls `plan` at the instant when the command is to take effect, since waiting for room in the
/// log may change what the names stand for. Returns the command once it is durable.
Task<Result<Command>> execute(Engine& engine, Actor actor, std::function<Result<Plan>()> plan);
Task<Result<>> carry_out(Engine& engine, Actor actor, std::function<Result<Plan>()> plan);

[[nodiscard]] Plan plan_create(const Catalog& catalog, const CreateOptions& options);
/// The writable exports of a shard whose contents change when `epoch` and all after it go.
[[nodiscard]] Attachments::Filter aborted_with(const Shard& shard, Epoch epoch);
/// A rollback would take the other volumes back, and leave the one that was reset behind.
[[nodiscard]] Result<> check_follows_no_reset(const Shard& shard, Epoch target);
[[nodiscard]] Command volume_command(Command::Kind kind, const Volume& volume);
/// Fails if the volume has so many origins that it may have no clone.
[[nodiscard]] Result<> check_can_be_origin(const Catalog& catalog, const Volume& volume);

}  // namespace varve
