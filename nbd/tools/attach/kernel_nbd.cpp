#include "nbd/tools/attach/kernel_nbd.h"

#include <linux/major.h>
#include <linux/nbd-netlink.h>
#include <linux/nbd.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <filesystem>

#include "iouring/privileges.h"
#include "iouring/small_file.h"
#include "nbd/tools/process/program.h"

namespace varve {
namespace {

/// The same as nbd-client's, so that a partition table means the same to both.
constexpr std::uint64_t kSectorOfDevice = 512;

std::string read_attribute(NbdDevice device, std::string_view name) {
  return first_line_of(fmt::format("/sys/block/nbd{}/{}", device.index, name));
}

int collect_index(nl_msg* message, void* indexes) {
  nlattr* index = nlmsg_find_attr(nlmsg_hdr(message), GENL_HDRLEN, NBD_ATTR_INDEX);
  if (index != nullptr) {
    static_cast<std::vector<std::uint32_t>*>(indexes)->push_back(nla_get_u32(index));
  }
  return NL_OK;
}

/// Other network namespaces lack this setting.
bool is_in_initial_network_namespace() {
  return ::access("/proc/sys/net/core/netdev_max_backlog", F_OK) == 0;
}

bool lacks_send_timeout(const Descriptor& socket) {
  timeval limit{};
  socklen_t size = sizeof limit;
  return ::getsockopt(socket.get(), SOL_SOCKET, SO_SNDTIMEO, &limit, &size) == 0 &&
         limit.tv_sec == 0 && limit.tv_usec == 0;
}

}  // namespace

std::vector<NbdDevice> NbdDevice::all() {
  std::vector<NbdDevice> devices;
  std::error_code error;
  for (std::filesystem::directory_iterator entry("/sys/block", error), end; !error && entry != end;
       entry.increment(error)) {
    const std::string name = entry->path().filename();
    NbdDevice device;
    if (name.starts_with("nbd") &&
        std::from_chars(&name[3], name.data() + name.size(), device.index).ec == std::errc()) {
      devices.push_back(device);
    }
  }
  return devices;
}

Result<NbdDevice> NbdDevice::at(const std::string& path) {
  struct stat status{};
  if (::stat(path.c_str(), &status) != 0) return system_failure(errno, "find", path);
  std::error_code error;
  const std::filesystem::path entry = std::filesystem::read_symlink(
      fmt::format("/sys/dev/block/{}:{}", major(status.st_rdev), minor(status.st_rdev)), error);
  const std::string name = entry.filename();
  if (S_ISBLK(status.st_mode) && major(status.st_rdev) == NBD_MAJOR && name.starts_with("nbd") &&
      name.size() > 3 && name.find('p') == std::string::npos) {
    return NbdDevice{static_cast<std::uint32_t>(std::stoul(name.substr(3)))};
  }
  return fail(Errc::invalid, "{} is not a whole NBD device, such as /dev/nbd0", quote_path(path));
}

std::string NbdDevice::path() const { return fmt::format("/dev/nbd{}", index); }

std::string NbdDevice::owner() const { return read_attribute(*this, "backend"); }

int NbdDevice::connector() const { return std::stoi("0" + read_attribute(*this, "pid")); }

/// What goes into one is far less than the page that it has, so adding cannot fail.
class KernelNbd::Message {
 public:
  Message(int family, std::uint8_t command) : message_(nlmsg_alloc(), nlmsg_free) {
    VARVE_ASSERT(message_ != nullptr);
    genlmsg_put(get(), NL_AUTO_PORT, NL_AUTO_SEQ, family, 0, 0, command, NBD_GENL_VERSION);
  }

  /// Changes a connected device, which the kernel allows only to its owner.
  Message(int family, NbdDevice device, const std::string& owner)
      : Message(family, NBD_CMD_RECONFIGURE) {
    add(device);
    add(owner);
  }

  [[nodiscard]] nl_msg* get() const { return message_.get(); }

  void add(int type, std::uint64_t number) const { nla_put_u64(get(), type, number); }
  void add(NbdDevice device) const { nla_put_u32(get(), NBD_ATTR_INDEX, device.index); }
  void add(const std::string& owner) const {
    nla_put_string(get(), NBD_ATTR_BACKEND_IDENTIFIER, owner.c_str());
  }
  void add(std::span<const Descriptor> sockets) const {
    nlattr* list = nla_nest_start(get(), NBD_ATTR_SOCKETS);
    for (const Descriptor& socket : sockets) {
      nlattr* item = nla_nest_start(get(), NBD_SOCK_ITEM);
      nla_put_u32(get(), NBD_SOCK_FD, static_cast<std::uint32_t>(socket.get()));
      nla_nest_end(get(), item);
    }
    nla_nest_end(get(), list);
  }

 private:
  std::unique_ptr<nl_msg, void (*)(nl_msg*)> message_;
};

Result<KernelNbd> KernelNbd::open() {
  Netlink commands(nl_socket_alloc(), nl_socket_free);
  Netlink events(nl_socket_alloc(), nl_socket_free);
  if (!commands || !events || genl_connect(commands.get()) != 0 ||
      genl_connect(events.get()) != 0) {
    return system_failure(errno, "open a netlink socket");
  }
  const int family = genl_ctrl_resolve(commands.get(), NBD_GENL_FAMILY_NAME);
  if (family < 0) {
    return fail(
        Errc::unsupported, "{}",
        std::filesystem::exists("/sys/block/nbd0")
            ? "the kernel's nbd module cannot be reached from a container; run this on the host"
            : "the kernel's nbd module is not loaded; run 'sudo modprobe nbd'");
  }
  if (!may_administer_devices()) {
    return fail(Errc::not_permitted, "only root may change an NBD device; run this with 'sudo'");
  }
  nl_socket_disable_seq_check(events.get());
  const int group =
      genl_ctrl_resolve_grp(commands.get(), NBD_GENL_FAMILY_NAME, NBD_GENL_MCAST_GROUP_NAME);
  if (const int result = group < 0 ? group : nl_socket_add_membership(events.get(), group);
      result < 0) {
    return fail(Errc::io, "cannot listen to the kernel's nbd module: {}", nl_geterror(result));
  }
  return KernelNbd(std::move(commands), std::move(events), family,
                   is_in_initial_network_namespace());
}

Result<KernelNbd> KernelNbd::load_and_open() {
  if (::access("/sys/module/nbd", F_OK) != 0 && may_administer_devices() &&
      !run_to_end({"modprobe", "nbd"})) {
    return fail(Errc::unsupported, "the kernel has no nbd module that can be loaded");
  }
  return open();
}

Result<NbdDevice> KernelNbd::send(const Message& message, std::string_view action) {
  std::vector<std::uint32_t> indexes;
  nl_socket_modify_cb(commands_.get(), NL_CB_VALID, NL_CB_CUSTOM, collect_index, &indexes);
  int result = nl_send_auto(commands_.get(), message.get());
  if (result >= 0) result = nl_wait_for_ack(commands_.get());
  // A reply comes before the acknowledgement, and ends that wait.
  if (result >= 0 && !indexes.empty()) result = nl_wait_for_ack(commands_.get());
  if (result >= 0) return NbdDevice{indexes.empty() ? 0 : indexes.front()};
  return fail(Errc::io, "the kernel did not {} the device ({}); 'dmesg' may say why", action,
              nl_geterror(result));
}

Result<NbdDevice> KernelNbd::connect(const DeviceConfig& config,
                                     std::span<const Descriptor> sockets) {
  const Message message(family_, NBD_CMD_CONNECT);
  message.add(config.owner);
  message.add(NBD_ATTR_SIZE_BYTES, config.size_bytes);
  message.add(NBD_ATTR_BLOCK_SIZE_BYTES, kSectorOfDevice);
  message.add(NBD_ATTR_SERVER_FLAGS, config.export_flags);
  message.add(NBD_ATTR_TIMEOUT, static_cast<std::uint64_t>(config.request_time.count()));
  message.add(NBD_ATTR_DEAD_CONN_TIMEOUT,
              static_cast<std::uint64_t>(config.reconnect_time.count()));
  message.add(sockets);
  return send(message, "connect");
}

Result<> KernelNbd::replace_sockets(NbdDevice device, const DeviceConfig& config,
                                    std::vector<Descriptor>& sockets) {
  const Message message(family_, device, config.owner);
  message.add(sockets);
  VARVE_TRY(send(message, "reconnect"));
  // Without events an offer can come before the kernel has seen the old socket end. It then reports
  // success all the same, but it gives its timeout only to the sockets that it takes.
  if (!gets_events_ && config.request_time.count() > 0) std::erase_if(sockets, lacks_send_timeout);
  return {};
}

Result<> KernelNbd::resize(NbdDevice device, const std::string& owner, std::uint64_t bytes) {
  const Message message(family_, device, owner);
  message.add(NBD_ATTR_SIZE_BYTES, bytes);
  VARVE_TRY(send(message, "resize"));
  return {};
}

Result<> KernelNbd::stop_waiting(NbdDevice device, const std::string& owner) {
  const Message message(family_, device, owner);
  message.add(NBD_ATTR_DEAD_CONN_TIMEOUT, 0);
  VARVE_TRY(send(message, "reconfigure"));
  return {};
}

void stop_waiting_for_server(NbdDevice device, const std::string& owner) {
  if (Result<KernelNbd> kernel = KernelNbd::open())
    std::ignore = kernel->stop_waiting(device, owner);
}

Result<> KernelNbd::disconnect_on_close(NbdDevice device, const std::string& owner) {
  const Message message(family_, device, owner);
  message.add(NBD_ATTR_CLIENT_FLAGS, NBD_CFLAG_DISCONNECT_ON_CLOSE);
  VARVE_TRY(send(message, "reconfigure"));
  return {};
}

Result<> KernelNbd::disconnect(NbdDevice device) {
  const Message message(family_, NBD_CMD_DISCONNECT);
  message.add(device);
  VARVE_TRY(send(message, "disconnect"));
  return {};
}

int KernelNbd::event_descriptor() const { return nl_socket_get_fd(events_.get()); }

std::size_t KernelNbd::take_dead_sockets(NbdDevice device) {
  std::vector<std::uint32_t> indexes;
  nl_socket_modify_cb(events_.get(), NL_CB_VALID, NL_CB_CUSTOM, collect_index, &indexes);
  for (pollfd waiting{event_descriptor(), POLLIN, 0}; ::poll(&waiting, 1, 0) == 1;) {
    if (nl_recvmsgs_default(events_.get()) < 0) return SIZE_MAX;
  }
  return static_cast<std::size_t>(std::ranges::count(indexes, device.index));
}

}  // namespace varve
