#include "nbd/protocol/local/control_socket.h"

#include <fcntl.h>
#include <sys/socket.h>

#include <fstream>

#include "iouring/ceph/rbd_image.h"
#include "nbd/protocol/local/identity.h"
#include "nbd/protocol/local/permission.h"

namespace varve {
namespace {

std::string control_socket_name(const std::string& identity) {
  return fmt::format("varve/{}/", identity);
}

Result<std::unique_ptr<Listener>> listen_as(Ring& ring, const std::string& name) {
  const Result<Address> address = Address::unix_abstract(name);
  VARVE_TRY(address);
  return Listener::open(ring, *address);
}

// Without blocking, because a squatter need never accept.
Descriptor connect_if_trusted(const std::string& name, int store_file) {
  const Result<Address> address = Address::unix_abstract(name);
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!address || ::connect(socket.get(), address->data(), address->size()) != 0) return {};
  const std::optional<PeerCredentials> server = credentials_of(socket.get());
  if (!server || !(is_root_or_self(*server) || may_write(*server, store_file))) return {};
  return socket;
}

}  // namespace

Result<std::unique_ptr<Listener>> open_control_socket(Ring& ring, const std::string& identity) {
  const std::string name = control_socket_name(identity);
  Result<std::unique_ptr<Listener>> listener = listen_as(ring, name);
  if (listener || listener.error().code != Errc::busy) return listener;
  return listen_as(ring, fmt::format("{}{:016x}", name, ring.random()));
}

Descriptor find_server(const std::string& path) {
  const std::string identity = identity_of(path);
  if (identity.empty()) return {};
  // A Ceph image has no file whose writers could be trusted, which leaves root and this user.
  const Descriptor store(
      is_rbd_path(path) ? -1 : ::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!store && !is_rbd_path(path)) return {};
  const std::string name = control_socket_name(store ? identity_of(store.get()) : identity);
  if (Descriptor server = connect_if_trusted(name, store.get())) return server;

  std::ifstream sockets("/proc/net/unix");
  for (std::string line; std::getline(sockets, line);) {
    const std::size_t start = line.find(" @" + name);
    if (start == std::string::npos) continue;
    if (Descriptor server = connect_if_trusted(line.substr(start + 2), store.get())) return server;
  }
  return {};
}

}  // namespace varve
