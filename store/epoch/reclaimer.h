// Carries out what commands have left for later, one bounded transaction at a time: it flattens
// layers, undoes and reverts epochs, sweeps away what dropped snapshots held, and deletes garbage.
//
// None of it is logged. A checkpoint stores how far it has come, and after a crash the rest is done
// again. It must not run while a checkpoint is under way.
#pragma once

#include "store/epoch/catalog.h"
#include "store/index/index.h"

namespace varve {

class Reclaimer {
 public:
  Reclaimer(Catalog& catalog, Index& index) : catalog_(catalog), index_(index) {}

  /// False if there is nothing to do before the next checkpoint or command.
  [[nodiscard]] bool has_work() const;
  /// True if a step is held up only by a table that waits for a checkpoint.
  [[nodiscard]] bool waits_for_checkpoint() const;

  /// Does one transaction's worth. Volumes take turns.
  Task<Result<>> advance();

  /// Forgets the layers that a checkpoint has emptied.
  void drop_empty_layers();

 private:
  Task<Result<>> advance_step(Volume& volume);
  Task<Result<>> advance_sweep(Volume& volume);
  Task<Result<>> advance_garbage();

  Catalog& catalog_;
  Index& index_;
  VolumeId last_served_{};
  std::uint64_t turns_ = 0;
};

}  // namespace varve
