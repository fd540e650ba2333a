// Builds a shard's next snapshot out of sight, for someone who may be interrupted at any point.
//
// The holder of a shard's lease has its staging epoch alone: only the holder can write to it
// (through an ExportName with the lease), shape its volumes or commit it. Everyone else sees the
// HCE, volumes and sizes included, until the commit shows all at once. A lease is durable. It ends
// with that commit, or with anyone's abort or rollback, which also removes the volumes made in it.
#pragma once

#include <string>
#include <vector>

#include "iouring/task.h"
#include "store/api/options.h"
#include "store/api/reports.h"

namespace varve {

struct Engine;

struct LeaseRequest {
  /// One of the volumes that the snapshot will have. It names the shard, and founds a missing one.
  CreateOptions volume;
  /// The nonce of the HCE to build on; zero if there should be none.
  std::uint64_t base = 0;
  /// What is to be built. Work that was begun for the same goal is kept, and any other discarded.
  std::uint64_t goal = 0;
};

struct LeaseGrant {
  LeaseId id{};
  /// What an earlier holder with the same goal left.
  std::string resume_token;
  /// All that the shard has now.
  std::vector<std::string> volumes;
};

/// Calls with a lease that has been lost fail with Errc::busy.
class Leases {
 public:
  Leases(Engine& engine, Actor actor) : engine_(engine), actor_(std::move(actor)) {}

  /// Fails with Errc::exists if the shard has uncommitted changes that are no holder's. Volumes
  /// that were never committed and hold no data do not count.
  Task<Result<>> check_unchanged(std::string shard) const;
  /// Fails like check_unchanged(), and with Errc::busy if the HCE is not the base, or another
  /// holder has a Disk open. One who has none is displaced.
  Task<Result<LeaseGrant>> take(LeaseRequest request) const;

  /// Creates the volume, or gives it this size.
  Task<Result<>> shape(LeaseId lease, CreateOptions volume) const;
  /// Takes effect with the commit.
  Task<Result<>> remove(LeaseId lease, std::string volume) const;
  /// Makes the resume token durable, and with it every write that has returned.
  Task<Result<>> save_token(LeaseId lease, std::string shard, std::string resume_token) const;
  /// The snapshot may have any epoch after the HCE. It takes its label from one that has it.
  Task<Result<>> commit(LeaseId lease, std::string shard, SnapshotInfo snapshot) const;

 private:
  Engine& engine_;
  Actor actor_;
};

}  // namespace varve
