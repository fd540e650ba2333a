// A qemu-nbd that shows one disk image, read-only, to this process alone.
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

  /// Call once. A failure has qemu-nbd's own words.
  [[nodiscard]] Result<Link> open(const std::string& path, std::string_view driver);

 private:
  [[nodiscard]] Result<> spawn(std::vector<std::string> arguments, const Descriptor& listener);
  [[nodiscard]] std::string error_output() const;

  pid_t pid_ = -1;
  Descriptor log_;
};

}  // namespace varve
