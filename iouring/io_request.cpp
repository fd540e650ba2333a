#include "iouring/io_request.h"

#include <fcntl.h>
#include <sys/uio.h>
#include <unistd.h>

#include <cerrno>

namespace varve {
namespace {

ssize_t make_system_call(const IoRequest& request) {
  const int descriptor = request.descriptor;
  const iovec bytes{const_cast<void*>(request.data), request.length};
  const auto offset = static_cast<off_t>(request.offset);
  switch (request.kind) {
    case IoRequest::Kind::read:
      return pread(descriptor, bytes.iov_base, bytes.iov_len, offset);
    case IoRequest::Kind::write:
      return pwritev2(descriptor, &bytes, 1, offset, request.flags);
    case IoRequest::Kind::sync:
      return fdatasync(descriptor);
    case IoRequest::Kind::allocate:
      return fallocate(descriptor, request.flags, offset, static_cast<off_t>(request.length));
    case IoRequest::Kind::receive:
      return recvmsg(descriptor, request.message, MSG_DONTWAIT);
    case IoRequest::Kind::send:
      return sendmsg(descriptor, request.message, MSG_DONTWAIT | MSG_NOSIGNAL);
    case IoRequest::Kind::await_input:
      break;
  }
  return 0;
}

}  // namespace

int IoRequest::perform() const {
  const ssize_t returned = make_system_call(*this);
  return returned < 0 ? -errno : static_cast<int>(returned);
}

}  // namespace varve
