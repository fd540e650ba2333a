// A Ceph monitor and one OSD in memory, on loopback, with the pool "disks". While it lives, it is
// the cluster of every program that this process starts.
#pragma once

#include <optional>

#include "tests/support/process.h"
#include "tests/support/scratch_dir.h"

namespace varve::test {

class Cluster {
 public:
  [[nodiscard]] static bool is_installed();
  Cluster();

 private:
  ScratchDir folder_;
  std::optional<Process> monitor_;
  std::optional<Process> osd_;
};

}  // namespace varve::test
