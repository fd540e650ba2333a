#include "iouring/descriptor.h"

#include <unistd.h>

#include <cerrno>
#include <system_error>

namespace varve {
namespace {

Errc code_of_errno(int error_number) {
  switch (error_number) {
    case ENOSPC:
    case EDQUOT:
    case EFBIG:
      return Errc::no_space;
    case ENOENT:
    case ENOTDIR:
      return Errc::not_found;
    case EEXIST:
      return Errc::exists;
    case EBUSY:
    case EADDRINUSE:
      return Errc::busy;
    case EACCES:
    case EPERM:
    case EROFS:
      return Errc::not_permitted;
    case EOPNOTSUPP:
    case EAFNOSUPPORT:
    case EADDRNOTAVAIL:
      return Errc::unsupported;
    case EPIPE:
    case ECONNRESET:
      return Errc::closed;
    default:
      return Errc::io;
  }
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
