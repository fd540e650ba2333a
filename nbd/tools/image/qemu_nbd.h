// A qemu-nbd that shows one disk image to this process alone.
#pragma once

#include <sys/types.h>

#include <string>

#include "nbd/client/link.h"

namespace varve {

class QemuNbd {
 public:
  QemuNbd() = default;
  QemuNbd(const QemuNbd&) = delete;
  QemuNbd& operator=(const QemuNbd&) = delete;
  /// Ends the program. So does the end of the thread that started it.
  ~QemuNbd();

  /// Call one of the two, once. A failure has qemu's own words. The first is for reading.
  [[nodiscard]] Result<Link> open(const std::string& path, std::string_view driver);
  /// Makes an empty image in a file that this process has open, for writing.
  [[nodiscard]] Result<Link> create(int file, std::string_view driver, std::uint64_t size_bytes);

 private:
  [[nodiscard]] Result<> spawn(std::vector<std::string> arguments, int listener, int file);
  [[nodiscard]] Result<Link> serve(std::vector<std::string> arguments, int file);
  [[nodiscard]] std::string error_output() const;

  pid_t pid_ = -1;
  Descriptor log_;
};

}  // namespace varve
