// Standard output and standard error.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "iouring/result.h"
#include "store/api/options.h"

namespace varve {

/// Gives each closed standard descriptor /dev/null. Otherwise a store could be opened under that
/// number, and a message would be written over its superblock.
[[nodiscard]] Result<> occupy_standard_descriptors();

void print_text(std::string_view text);
/// Fails if anything that was printed did not get out.
[[nodiscard]] Result<> flush_printed();

/// One line on standard error, whatever characters `text` has.
void say(std::string_view text);
void say_event(Severity severity, const std::string& text);

/// Draws on standard error if that is a terminal, and leaves the line empty when destroyed.
class ProgressBar {
 public:
  ProgressBar() = default;
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar();

  void show(std::uint64_t done_bytes, std::uint64_t total_bytes);
  /// Also shows the rate and, if the total is known, the time left. Cheap to call often.
  void show_transfer(std::uint64_t done_bytes, std::optional<std::uint64_t> total_bytes);

 private:
  std::chrono::steady_clock::time_point began_ = std::chrono::steady_clock::now();
  std::chrono::steady_clock::time_point next_drawing_;
  bool drawn_ = false;
};

}  // namespace varve
