// Reads small files whole, such as those of /proc and /sys. Calls block.
#pragma once

#include <unistd.h>

#include <array>
#include <cerrno>
#include <fstream>
#include <string>

#include "iouring/descriptor.h"

namespace varve {

/// Without its newline. Empty if the file cannot be read.
[[nodiscard]] inline std::string first_line_of(const std::string& path) {
  std::string line;
  std::getline(std::ifstream(path), line);
  return line;
}

/// The name of a process's program. Empty if this process cannot see it.
[[nodiscard]] inline std::string program_of(pid_t process) {
  return first_line_of(fmt::format("/proc/{}/comm", process));
}

/// Reads to the end of the file, or until the text is longer than `max_bytes`.
[[nodiscard]] inline Result<std::string> read_text(const Descriptor& file, std::size_t max_bytes) {
  std::string text;
  std::array<char, 4096> block{};
  while (text.size() <= max_bytes) {
    const ssize_t count = ::read(file.get(), block.data(), block.size());
    if (count < 0) return system_failure(errno, "read it");
    if (count == 0) break;
    text.append(block.data(), static_cast<std::size_t>(count));
  }
  return text;
}

}  // namespace varve
