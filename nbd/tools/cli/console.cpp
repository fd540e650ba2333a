#include "nbd/tools/cli/console.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>

#include "iouring/descriptor.h"
#include "nbd/tools/cli/quantities.h"

namespace varve {
namespace {

constexpr std::string_view kEraseLine = "\r\x1b[K";

// Unlike fmt::print this does not throw, so a server outlives whoever reads its log.
void put(std::FILE* stream, std::string_view text) {
  std::ignore = std::fwrite(text.data(), 1, text.size(), stream);
}

}  // namespace

Result<> occupy_standard_descriptors() {
  for (const int number : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    if (::fcntl(number, F_GETFD) < 0 && ::open("/dev/null", O_RDWR) != number) {
      return system_failure(errno, "open", "/dev/null");
    }
  }
  return {};
}

void print_text(std::string_view text) { put(stdout, text); }

Result<> flush_printed() {
  if (std::fflush(stdout) != 0) return system_failure(errno, "write the output");
  if (std::ferror(stdout) != 0) return fail(Errc::io, "cannot write all of the output");
  return {};
}

void say(std::string_view text) {
  std::string line = fmt::format("varve: {}", text);
  std::ranges::replace_if(line, [](char c) { return (c >= 0 && c < ' ') || c == '\x7f'; }, ' ');
  put(stderr, line + '\n');
}

void say_event(Severity severity, const std::string& text) {
  if (severity == Severity::info) {
    say(text);
  } else {
    say(fmt::format("{}: {}", severity == Severity::warning ? "warning" : "error", text));
  }
}

ProgressBar::~ProgressBar() {
  if (drawn_) put(stderr, kEraseLine);
}

void ProgressBar::show(std::uint64_t done_bytes, std::uint64_t total_bytes) {
  constexpr std::size_t kCells = 20;
  if (::isatty(STDERR_FILENO) == 0 || total_bytes == 0) return;
  const double share =
      std::min(1.0, static_cast<double>(done_bytes) / static_cast<double>(total_bytes));
  const std::string filled(static_cast<std::size_t>(share * kCells), '#');
  put(stderr, fmt::format("{}[{:.<{}}] {:3.0f}%  {} of {}", kEraseLine, filled, kCells, share * 100,
                          show_size(done_bytes), show_size(total_bytes)));
  drawn_ = true;
}

void ProgressBar::show_transfer(std::uint64_t done_bytes,
                                std::optional<std::uint64_t> total_bytes) {
  const auto now = std::chrono::steady_clock::now();
  if (now < next_drawing_) return;
  next_drawing_ = now + std::chrono::milliseconds(200);
  if (::isatty(STDERR_FILENO) == 0 || done_bytes == 0) return;
  const double seconds = std::max(std::chrono::duration<double>(now - began_).count(), 0.25);
  const double rate = static_cast<double>(done_bytes) / seconds;
  const std::string speed = show_size(static_cast<std::uint64_t>(rate)) + "/s";
  if (total_bytes) {
    const auto left = static_cast<std::uint64_t>(
        std::min(static_cast<double>(*total_bytes - done_bytes) / rate, 1e9));
    show(done_bytes, *total_bytes);
    put(stderr, fmt::format("  {}  {}:{:02} left", speed, left / 60, left % 60));
  } else {
    put(stderr, fmt::format("{}{}  {}", kEraseLine, show_size(done_bytes), speed));
  }
  drawn_ = true;
}

}  // namespace varve
