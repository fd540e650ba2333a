#include "tests/iouring/ceph/cluster.h"

#include <fmt/core.h>
#include <netinet/in.h>

#include <cstdlib>
#include <filesystem>

namespace varve::test {
namespace {

constexpr const char* kClusterId = "7a2f5c1e-0b6d-4e58-9c3a-5d1e8f7b2a40";

std::uint16_t free_port() {
  const Descriptor probe(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0), "socket");
  sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  socklen_t size = sizeof address;
  checked(::bind(probe.get(), reinterpret_cast<sockaddr*>(&address), size), "bind");
  checked(::getsockname(probe.get(), reinterpret_cast<sockaddr*>(&address), &size), "getsockname");
  return ntohs(address.sin_port);
}

std::string configuration(const std::string& folder, const std::string& monitor) {
  return fmt::format(R"([global]
fsid = {2}
mon host = {1}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
run dir = {0}
crash dir = {0}
log file = {0}/$name.log
mon cluster log file = {0}/cluster.log
admin socket =
pid file =
keyring = {0}/keyring
mon data = {0}/mon
mon data avail crit = 0
paxos propose interval = 0.05
osd data = {0}/osd
osd objectstore = memstore
memstore device bytes = 1073741824
osd pool default size = 1
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
)",
                     folder, monitor, kClusterId);
}

}  // namespace

bool Cluster::is_installed() { return run({"sh", "-c", "command -v ceph-osd"}).status == 0; }

Cluster::Cluster() {
  const std::string monitor = fmt::format("[v2:127.0.0.1:{}]", free_port());
  const std::string map = folder_.path("monmap");
  write_file(folder_.path("ceph.conf"), configuration(folder_.path(), monitor));
  // NOLINTNEXTLINE(concurrency-mt-unsafe): the test has one thread.
  ::setenv("CEPH_CONF", folder_.path("ceph.conf").c_str(), 1);

  must_run({"monmaptool", "--create", "--fsid", kClusterId, "--addv", "a", monitor, map});
  must_run({"ceph-mon", "--mkfs", "-i", "a", "--monmap", map});
  monitor_.emplace(Arguments{"ceph-mon", "-f", "-i", "a"});
  must_run({"ceph", "osd", "create"});
  std::filesystem::create_directory(folder_.path("osd"));
  must_run({"ceph-osd", "--mkfs", "-i", "0"});
  osd_.emplace(Arguments{"ceph-osd", "-f", "-i", "0"});
  must_run({"ceph", "osd", "pool", "create", "disks", "1"});
}

}  // namespace varve::test
