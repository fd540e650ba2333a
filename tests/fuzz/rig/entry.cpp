// libFuzzer's entry points.
#include <fmt/core.h>

#include <cstdint>
#include <filesystem>
#include <fstream>

#include "tests/fuzz/rig/target.h"

namespace {

void write_seeds(const std::filesystem::path& folder) {
  std::size_t number = 0;
  for (const varve::fuzz::Input& seed : varve::fuzz::seeds()) {
    std::ofstream(folder / fmt::format("seed-{}", ++number), std::ios::binary)
        .write(reinterpret_cast<const char*>(seed.data()), std::ssize(seed));
  }
}

}  // namespace

// NOLINTNEXTLINE(readability-non-const-parameter): libFuzzer fixes the signature.
extern "C" int LLVMFuzzerInitialize(int* count, char*** arguments) {
  for (const char* argument : std::span(*arguments, static_cast<std::size_t>(*count))) {
    std::error_code ignored;
    if (std::filesystem::is_directory(argument, ignored)) {
      write_seeds(argument);
      break;
    }
  }
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  varve::fuzz::run_input(std::as_bytes(std::span(data, size)));
  return 0;
}
