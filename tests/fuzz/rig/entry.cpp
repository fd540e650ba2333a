// libFuzzer's entry points.
#include <fmt/core.h>

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <utility>

#include "tests/fuzz/rig/target.h"

namespace {

const varve::fuzz::Target* last_target = nullptr;
const varve::fuzz::Target* chosen_target = nullptr;

void write_seeds(const std::filesystem::path& folder) {
  std::size_t number = 0;
  for (const varve::fuzz::Input& seed : chosen_target->seeds()) {
    std::ofstream(folder / fmt::format("seed-{}", ++number), std::ios::binary)
        .write(reinterpret_cast<const char*>(seed.data()), std::ssize(seed));
  }
}

}  // namespace

varve::fuzz::Target::Target(std::string_view its_name, Seeds its_seeds, Run its_run) noexcept
    : name(its_name), seeds(its_seeds), run(its_run), previous(std::exchange(last_target, this)) {}

// NOLINTNEXTLINE(readability-non-const-parameter): libFuzzer fixes the signature.
extern "C" int LLVMFuzzerInitialize(int* count, char*** arguments) {
  const std::vector<std::string_view> words(*arguments, *arguments + *count);
  for (const auto* target = last_target; target != nullptr; target = target->previous) {
    if (std::ranges::count(words, fmt::format("--target={}", target->name)) > 0)
      chosen_target = target;
  }
  if (chosen_target == nullptr) {
    fmt::print(stderr, "give --target=NAME, where tests/fuzz has a NAME.cpp\n");
    std::_Exit(2);
  }
  for (const std::string_view argument : words) {
    std::error_code ignored;
    if (std::filesystem::is_directory(argument, ignored)) {
      write_seeds(argument);
      break;
    }
  }
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  chosen_target->run(std::as_bytes(std::span(data, size)));
  return 0;
}
