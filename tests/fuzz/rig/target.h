// One fuzzer. Run it as `varve-fuzz --target=NAME FOLDER`: its seeds are written to that folder
// first.
#pragma once

#include <cstddef>
#include <string_view>
#include <vector>

#include "iouring/buffer.h"

namespace varve::fuzz {

using Input = std::vector<std::byte>;

/// Defining one is what makes it known.
struct Target {
  /// Well-formed inputs to start from.
  using Seeds = std::vector<Input> (*)();
  /// Must do the same for the same input, and stop the program if it finds a fault.
  using Run = void (*)(Bytes input);

  Target(std::string_view its_name, Seeds its_seeds, Run its_run) noexcept;

  std::string_view name;
  Seeds seeds;
  Run run;
  const Target* previous;
};

}  // namespace varve::fuzz
