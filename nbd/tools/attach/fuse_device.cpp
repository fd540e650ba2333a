#include "nbd/tools/attach/fuse_device.h"

#include <fcntl.h>
#include <linux/loop.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <filesystem>
#include <thread>

#include "iouring/blocked_signals.h"
#include "nbd/protocol/wire/protocol.h"
#include "nbd/server/host/retry_timer.h"
#include "nbd/tools/attach/device_label.h"
#include "store/api/limits.h"

namespace varve {
namespace {

/// The first handshake of NBD, in which the client says nothing.
wire::Message oldstyle_greeting(std::uint16_t export_flags) {
  constexpr std::uint64_t kInitialMagic = 0x4e42444d41474943;
  constexpr std::uint64_t kOldstyleMagic = 0x00420281861253;
  constexpr std::size_t kGreetingBytes = 152;
  wire::Message greeting;
  for (const std::uint64_t word :
       {kInitialMagic, kOldstyleMagic, kMaxVolumeBytes, std::uint64_t{export_flags} << 32U}) {
    for (unsigned shift = 64; shift > 0; shift -= 8) {
      greeting.push_back(static_cast<std::byte>(word >> (shift - 8)));
    }
  }
  greeting.resize(kGreetingBytes);
  return greeting;
}

bool send_whole(const Descriptor& socket, Bytes bytes) {
  while (!bytes.empty()) {
    const ssize_t sent = ::send(socket.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
    if (sent < 0) return false;
    bytes = bytes.subspan(static_cast<std::size_t>(sent));
  }
  return true;
}

void copy_until_closed(const Descriptor& from, const Descriptor& to) {
  std::vector<std::byte> buffer(256 * kKiB);
  while (true) {
    const ssize_t count = ::recv(from.get(), buffer.data(), buffer.size(), 0);
    if (count <= 0 || !send_whole(to, std::span(buffer).first(static_cast<std::size_t>(count)))) {
      break;
    }
  }
  ::shutdown(to.get(), SHUT_WR);
}

}  // namespace

struct FuseDevice::Relay {
  Relay(Descriptor to_server, Descriptor to_client)
      : server(std::move(to_server)), client(std::move(to_client)) {
    ::fcntl(server.get(), F_SETFL, 0);  // libnbd has made it non-blocking.
    const BlockedSignals blocked;
    requests = std::jthread([this] { copy_until_closed(client, server); });
    replies = std::jthread([this] { copy_until_closed(server, client); });
  }
  Relay(const Relay&) = delete;
  Relay& operator=(const Relay&) = delete;
  ~Relay() {
    ::shutdown(server.get(), SHUT_RDWR);
    ::shutdown(client.get(), SHUT_RDWR);
  }

  Descriptor server;
  Descriptor client;
  std::jthread requests;
  std::jthread replies;
};

Result<std::unique_ptr<FuseDevice>> FuseDevice::attach(ExportWatch watch, const std::string& tag) {
  auto device = std::make_unique<FuseDevice>(std::move(watch));
  const std::string name = fuse_file_name(volume_tag(device->watch_.state().continuity) + tag);
  const Result<Descriptor> file = device->open_through_nbdfuse(name);
  if (!file) return failure_of(file);
  VARVE_TRY(device->set_up_loop(*file));
  device->watch_.request_update();
  return device;
}

FuseDevice::FuseDevice(ExportWatch watch) : watch_(std::move(watch)) {}

FuseDevice::~FuseDevice() {
  if (!nbdfuse_) return;
  nbdfuse_->kill();
  std::ignore = nbdfuse_->wait();
}

Result<Descriptor> FuseDevice::open_through_nbdfuse(const std::string& file_name) {
  const bool writes = !watch_.state().is_read_only;
  Result<std::vector<Descriptor>> sockets = watch_.open_sockets(1, "", writes);
  if (!sockets) return failure_of(sockets);
  std::array<int, 2> ends{};
  if (::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    return system_failure(errno, "make a socket");
  }
  Descriptor ours(ends[0]);
  const Descriptor theirs(ends[1]);
  send_whole(ours, oldstyle_greeting(watch_.export_flags()));
  relay_ = std::make_unique<Relay>(std::move(sockets->front()), std::move(ours));

  std::string folder = "/run/varve-fuse-XXXXXX";
  if (::mkdtemp(folder.data()) == nullptr) return system_failure(errno, "make", folder);
  const std::string path = folder + '/' + file_name;
  // At shutdown, it must outlast the file system on it.
  Result<Program> program =
      Program::start({"nbdfuse", path, "--fd", std::to_string(Program::kPassedDescriptor)}, theirs,
                     /*ignores_stops=*/true);
  Descriptor file;
  for (const RetryTimer retry;
       program && !file && !program->has_ended() && retry.wait(std::chrono::seconds(30));) {
    file = Descriptor(::open(path.c_str(), (writes ? O_RDWR : O_RDONLY) | O_CLOEXEC));
  }
  ::umount2(folder.c_str(), MNT_DETACH);
  ::rmdir(folder.c_str());
  if (!program)
    return fail(program.error().code, "{}; it is in libnbd-bin", program.error().message);
  if (file) {
    nbdfuse_ = std::move(*program);
    return file;
  }
  program->kill();
  const Result<> ended = program->wait();
  return fail(Errc::io, "nbdfuse did not start: {}", ended ? "it ended" : ended.error().message);
}

Result<> FuseDevice::set_up_loop(const Descriptor& file) {
  const Descriptor control(::open("/dev/loop-control", O_RDWR | O_CLOEXEC));
  if (!control) return system_failure(errno, "open", "/dev/loop-control");
  loop_config config{.fd = static_cast<std::uint32_t>(file.get())};
  config.info.lo_sizelimit = watch_.state().size_bytes;
  config.info.lo_flags = LO_FLAGS_AUTOCLEAR;
  // Someone else may take the free device first.
  for (const RetryTimer retry;;) {
    const int number = ::ioctl(control.get(), LOOP_CTL_GET_FREE);
    if (number < 0) return system_failure(errno, "find a free loop device");
    name_ = fmt::format("loop{}", number);
    const std::string path = "/dev/" + name_;
    hold_ = Descriptor(::open(path.c_str(), O_RDWR | O_CLOEXEC));
    if (hold_ && ::ioctl(hold_.get(), LOOP_CONFIGURE, &config) == 0) return {};
    const int error_number = errno;
    const bool was_taken = error_number == EBUSY || error_number == ENXIO;
    if (!was_taken || !retry.wait(std::chrono::seconds(10))) {
      return system_failure(error_number, "set up", path);
    }
  }
}

void FuseDevice::grow() const {
  const Descriptor device(::open(("/dev/" + name_).c_str(), O_RDWR | O_CLOEXEC));
  loop_info64 info{};
  // While it is open, it cannot become another's.
  if (DeviceLabel::of(name_).connector != ::getpid() ||
      ::ioctl(device.get(), LOOP_GET_STATUS64, &info) != 0 ||
      info.lo_sizelimit >= watch_.state().size_bytes) {
    return;
  }
  info.lo_sizelimit = watch_.state().size_bytes;
  ::ioctl(device.get(), LOOP_SET_STATUS64, &info);
}

Result<> FuseDevice::run() {
  std::array<pollfd, 3> waiting{{{relay_->client.get(), POLLRDHUP, 0},
                                 {relay_->server.get(), POLLRDHUP, 0},
                                 {watch_.event_descriptor(), POLLIN, 0}}};
  for (std::uint64_t size = watch_.state().size_bytes;
       waiting[0].revents == 0 && waiting[1].revents == 0;) {
    ::poll(waiting.data(), waiting.size(), -1);
    if (waiting[2].revents != 0 && !watch_.take_update()) waiting[2].fd = -1;
    if (std::exchange(size, watch_.state().size_bytes) < watch_.state().size_bytes) grow();
  }
  if (DeviceLabel::of(name_).connector != ::getpid()) return {};
  return fail(Errc::closed,
              "/dev/{} ({}) has lost its server, and its requests fail; unmount it and mount it "
              "again",
              name_, quote(watch_.name()));
}

}  // namespace varve
