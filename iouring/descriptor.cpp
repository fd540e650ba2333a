#include "iouring/descriptor.h"

#include <unistd.h>

#include <cerrno>
#include <system_error>

namespace varve {
namespace {

Errc code_of_errno(int error_number) {
  const auto is_one_of = [error_number](auto... number) {
    return ((error_number == number) || ...);
  };
  if (is_one_of(ENOSPC, EDQUOT, EFBIG)) return Errc::no_space;
  if (is_one_of(ENOENT, ENOTDIR)) return Errc::not_found;
  if (is_one_of(EEXIST)) return Errc::exists;
  if (is_one_of(EBUSY, EADDRINUSE)) return Errc::busy;
  if (is_one_of(EACCES, EPERM, EROFS)) return Errc::not_permitted;
  if (is_one_of(EOPNOTSUPP, EAFNOSUPPORT, EADDRNOTAVAIL)) return Errc::unsupported;
  if (is_one_of(EPIPE, ECONNRESET)) return Errc::closed;
  return Errc::io;
}

}  // namespace

Descriptor::~Descriptor() {
  if (number_ >= 0) ::close(number_);
}

std::string quote_path(std::string_view path) {
  std::string shown = "'";
  for (const char letter : path) {
    const auto code = static_cast<unsigned char>(letter);
    shown += code < 0x20 || code == 0x7f ? fmt::format("\\x{:02x}", code) : std::string(1, letter);
  }
  return shown + "'";
}

Failure system_failure(int error_number, std::string_view action, std::string_view subject) {
  return fail(code_of_errno(error_number), "cannot {}{}: {}", action,
              subject.empty() ? "" : " " + quote_path(subject),
              std::generic_category().message(error_number));
}

}  // namespace varve
