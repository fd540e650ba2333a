// What one fuzzer defines. Run it as `fuzz_NAME FOLDER`: its seeds are written to that folder
// first.
#pragma once

#include <cstddef>
#include <vector>

#include "iouring/buffer.h"

namespace varve::fuzz {

using Input = std::vector<std::byte>;

/// Well-formed inputs to start from.
[[nodiscard]] std::vector<Input> seeds();

/// Must do the same for the same input, and stop the program if it finds a fault.
void run_input(Bytes input);

}  // namespace varve::fuzz
