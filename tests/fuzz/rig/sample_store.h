// A small store on a simulated disk, with something of everything in it.
//
// The volume `disk` has the snapshots 1, labelled `first`, and 2, writes in staging, and an intent
// log for epoch 5. The volume `copy` is a clone of `disk@1`.
#pragma once

#include <memory>

#include "store/store.h"
#include "tests/fuzz/rig/target.h"
#include "tests/sim/machine/sim_device.h"

namespace varve::fuzz {

inline constexpr std::uint64_t kSampleVolumeBytes = 4 * kMiB + 100;

/// The closed store. Take a fork() of it.
[[nodiscard]] const sim::SimDisk& sample_disk();

/// A started copy of the sample store. Whatever is done to it must leave it sound.
class SampleStore {
 public:
  /// The input seeds the simulation.
  explicit SampleStore(Bytes input);
  SampleStore(const SampleStore&) = delete;
  SampleStore& operator=(const SampleStore&) = delete;
  /// Stops the program if a Disk is still open, or if the store was changed and now fails its
  /// check.
  ~SampleStore();

  sim::SimExecutor executor;
  sim::SimDisk disk;
  std::unique_ptr<Store> store;

 private:
  std::uint64_t writes_at_start_ = 0;
};

}  // namespace varve::fuzz
