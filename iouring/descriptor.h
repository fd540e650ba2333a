// An owned file descriptor, and the kernel's error numbers as Errors.
#pragma once

#include <string_view>
#include <utility>

#include "iouring/result.h"

namespace varve {

class Descriptor {
 public:
  Descriptor() = default;
  /// A negative number, as a failed call returns it, gives an empty Descriptor.
  explicit Descriptor(int number) : number_(number) {}
  Descriptor(Descriptor&& other) noexcept : number_(std::exchange(other.number_, -1)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(number_, other.number_);
    return *this;
  }
  ~Descriptor();

  [[nodiscard]] int get() const { return number_; }
  explicit operator bool() const { return number_ >= 0; }

 private:
  int number_ = -1;
};

/// A path or an address for a one-line message: in quotes, with control characters escaped.
[[nodiscard]] std::string quote_path(std::string_view path);

/// "cannot ACTION 'SUBJECT': what errno says", with the nearest Errc. `subject` may be empty.
[[nodiscard]] Failure system_failure(int error_number, std::string_view action,
                                     std::string_view subject = {});

}  // namespace varve
