#include "nbd/tools/attach/writer_id.h"

#include <sys/socket.h>
#include <sys/un.h>

#include <algorithm>
#include <cerrno>
#include <fstream>
#include <random>

#include "nbd/protocol/wire/bytes.h"
#include "nbd/tools/attach/kernel_nbd.h"
#include "store/format/checksum.h"

namespace varve {
namespace {

/// Differs between hosts, even if they were made from one image.
std::string boot_id() {
  std::string id;
  std::getline(std::ifstream("/proc/sys/kernel/random/boot_id"), id);
  return id.empty() ? std::to_string(std::random_device()()) : id;
}

/// Binds an abstract address, which the kernel frees with the socket.
bool try_to_reserve(const WriterId& id) {
  sockaddr_un address{.sun_family = AF_UNIX};
  ("varve writer " + id.text).copy(&address.sun_path[1], sizeof address.sun_path - 1);
  return ::bind(id.reservation.get(), reinterpret_cast<sockaddr*>(&address), sizeof address) == 0 ||
         errno != EADDRINUSE;
}

bool is_attached(const WriterId& id) {
  return std::ranges::any_of(NbdDevice::all(), [&](NbdDevice device) {
    return device.owner().find(id.text) != std::string::npos;
  });
}

}  // namespace

WriterId choose_writer_id(const std::string& store, const std::string& name) {
  const std::string host = boot_id();
  for (unsigned rank = 0;; ++rank) {
    const std::string seed = fmt::format("{} {} {} {}", host, store, name, rank);
    WriterId id{fmt::format("{:016x}", raw(checksum_of(wire::bytes_of(seed)))),
                Descriptor(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0))};
    if (try_to_reserve(id) && !is_attached(id)) return id;
  }
}

}  // namespace varve
