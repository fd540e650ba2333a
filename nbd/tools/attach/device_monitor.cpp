#include "nbd/tools/attach/device_monitor.h"

#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <algorithm>
#include <cerrno>
#include <random>
#include <string>

#include "iouring/descriptor.h"
#include "iouring/small_file.h"
#include "nbd/protocol/wire/bytes.h"
#include "nbd/protocol/wire/protocol.h"
#include "nbd/tools/attach/device_label.h"
#include "store/api/names.h"
#include "store/format/checksum.h"

namespace varve {
namespace {

constexpr std::size_t kDeviceSockets = 4;
constexpr int kRetryMilliseconds = 50;
/// A device that is being detached loses its sockets before it loses its owner.
constexpr std::chrono::seconds kDetachTime{1};

/// The id with which a device opens `+writer/ID/NAME`.
///
/// A device gets the id that an earlier device of this host had for the same export, once that is
/// detached. So attaching again shuts out the writes that the earlier device left in the network.
struct WriterId {
  std::string text;
  /// Keeps other processes from choosing the id. Hold it until a device's owner contains the id.
  Descriptor reservation;
};

/// Differs between hosts, even if they were made from one image.
std::string boot_id() {
  const std::string id = first_line_of("/proc/sys/kernel/random/boot_id");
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

/// Gives an id that is in the owner of no device.
WriterId choose_writer_id(const std::string& store, const std::string& name) {
  const std::string host = boot_id();
  for (unsigned rank = 0;; ++rank) {
    const std::string seed = fmt::format("{} {} {} {}", host, store, name, rank);
    WriterId id{fmt::format("{:016x}", raw(checksum_of(wire::bytes_of(seed)))),
                Descriptor(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0))};
    if (try_to_reserve(id) && !is_attached(id)) return id;
  }
}

}  // namespace

Result<> DeviceMonitor::attach() {
  Result<ExportWatch> watch = ExportWatch::open(plan_.store, plan_.name);
  if (!watch) return failure_of(watch);
  plan_.name = watch->name();
  const WriterId id = choose_writer_id(plan_.store, plan_.name);
  const bool will_write = !plan_.read_only && !watch->state().is_read_only;
  const Result<bool> is_fenced = will_write ? watch->fence(id.text) : true;
  VARVE_TRY(is_fenced);
  const bool may_have_several = !will_write || (*is_fenced && watch->is_direct());
  socket_count_ = may_have_several ? kDeviceSockets : 1;
  writer_id_ = may_have_several ? "" : id.text;
  sockets_incarnation_.reset();
  Result<std::vector<Descriptor>> sockets = open_sockets(*watch, socket_count_, will_write);
  if (!sockets) return failure_of(sockets);
  known_ = watch->state();
  if (known_.size_bytes < 512) {
    return fail(Errc::invalid, "{} is smaller than a sector; grow it with 'varve resize'",
                quote(plan_.name));
  }
  config_ = {nbd_owner(id.text, volume_tag(known_.continuity) + plan_.tag, plan_.name),
             known_.size_bytes, watch->export_flags(), plan_.request_time, plan_.reconnect_time};
  // An old server cannot shut a socket out, so the kernel must not give one up.
  if (!*is_fenced) config_.request_time = {};
  if (!will_write) config_.export_flags |= wire::export_flag::kReadOnly;
  return kernel_.connect(config_, *sockets).map([&](NbdDevice device) {
    device_ = device;
    sockets_ = std::move(*sockets);
    sockets_incarnation_ = known_.continuity.incarnation;
    watch_.emplace(std::move(*watch)).request_update();
  });
}

Result<std::vector<Descriptor>> DeviceMonitor::open_sockets(ExportWatch& watch, std::size_t count,
                                                            bool will_write) {
  const Result<bool> is_fenced = count > 0 && !writer_id_.empty() ? watch.fence(writer_id_) : true;
  VARVE_TRY(is_fenced);
  if (!*is_fenced && sockets_incarnation_ == watch.state().continuity.incarnation) {
    return fail(Errc::unsupported,
                "a connection was lost, and the server is too old to keep its writes from "
                "overwriting newer ones, so upgrade it");
  }
  return watch.open_sockets(count, *is_fenced ? writer_id_ : "", will_write);
}

bool DeviceMonitor::writes() const {
  return (config_.export_flags & wire::export_flag::kReadOnly) == 0;
}

void DeviceMonitor::tell(Severity severity, std::string_view text) const {
  report_(severity, fmt::format("{} ({}) {}", device_.path(), quote(plan_.name), text));
}

bool DeviceMonitor::is_whole() const {
  return watch_ && dead_ == 0 && sockets_.size() >= socket_count_;
}

void DeviceMonitor::await_event() {
  std::vector<pollfd> waiting;
  waiting.reserve(sockets_.size() + 2);
  for (const Descriptor& socket : sockets_) waiting.push_back({socket.get(), POLLRDHUP, 0});
  waiting.push_back({kernel_.event_descriptor(), POLLIN, 0});
  waiting.push_back({watch_ ? watch_->event_descriptor() : -1, POLLIN, 0});
  ::poll(waiting.data(), waiting.size(), is_whole() ? -1 : kRetryMilliseconds);

  for (std::size_t i = 0; i < sockets_.size(); ++i) {
    if (waiting[i].revents != 0) sockets_[i] = Descriptor();
  }
  std::erase_if(sockets_, [](const Descriptor& socket) { return !socket; });
  // A socket also ends when the device is detached. Only the kernel's event tells that apart.
  dead_ += std::min(kernel_.take_dead_sockets(device_), socket_count_ - dead_);
  if (!kernel_.gets_events()) dead_ = socket_count_ - std::min(sockets_.size(), socket_count_);
  if (!watch_ || waiting.back().revents == 0) return;
  if (watch_->take_update()) {
    known_ = watch_->state();
  } else {
    watch_.reset();
  }
}

Result<> DeviceMonitor::reconnect() {
  // The volume may have been renamed. A server of the first release cannot find it by its id.
  Result<ExportWatch> watch =
      ExportWatch::open(plan_.store, wire::with_volume_id(known_.continuity.volume, plan_.name));
  const bool is_unknown = !watch && watch.error().code == Errc::not_found;
  Result<ExportWatch> found =
      is_unknown ? ExportWatch::open(plan_.store, plan_.name) : std::move(watch);
  return found ? continue_with(std::move(*found)) : failure_of(found);
}

Result<> DeviceMonitor::continue_with(ExportWatch watch) {
  VARVE_TRY(check_continues(known_, watch.state(), writes()));
  plan_.name = watch.name();
  Result<std::vector<Descriptor>> sockets = open_sockets(watch, dead_, writes());
  if (!sockets) return failure_of(sockets);
  if (device_.owner() != config_.owner) return {};
  if (dead_ > 0) VARVE_TRY(kernel_.replace_sockets(device_, config_, *sockets));
  if (!sockets->empty()) sockets_incarnation_ = watch.state().continuity.incarnation;
  dead_ -= sockets->size();
  std::ranges::move(*sockets, std::back_inserter(sockets_));
  known_ = watch.state();
  watch_.reset();
  watch_.emplace(std::move(watch)).request_update();
  return {};
}

Result<> DeviceMonitor::repair() {
  if (!broken_since_) broken_since_ = Clock::now();
  const Clock::duration broken_for = Clock::now() - *broken_since_;
  const bool may_be_detaching = broken_for < kDetachTime && (watch_ || !kernel_.gets_events());
  if (may_be_detaching || (watch_ && dead_ == 0)) return {};
  if (!std::exchange(has_told_of_break_, true)) {
    tell(Severity::warning, "has lost a connection to its server; requests wait for a new one");
  }
  Result<> outcome = reconnect();
  if (outcome || outcome.error().code != Errc::closed) return outcome;
  if (broken_for <= plan_.reconnect_time) return {};
  return fail(Errc::closed, "the server has been unreachable for {} s",
              plan_.reconnect_time.count());
}

void DeviceMonitor::grow() {
  config_.size_bytes = known_.size_bytes;
  const Result<> grown = kernel_.resize(device_, config_.owner, config_.size_bytes);
  tell(grown ? Severity::info : Severity::warning,
       grown ? fmt::format("has grown to {} bytes", config_.size_bytes)
             : fmt::format("could not be resized: {}", grown.error().message));
}

Result<> DeviceMonitor::run() {
  for (; device_.owner() == config_.owner; await_event()) {
    // While one socket works, the server is the same and there is no cause to give up.
    if (const Result<> repaired = is_whole() ? Result<>() : repair();
        !repaired && sockets_.empty()) {
      if (device_.owner() != config_.owner) break;
      std::ignore = kernel_.disconnect(device_);
      return fail(
          repaired.error().code,
          "{} ({}) is disconnected, and its requests fail: {}; unmount it, attach the export "
          "again, and check its file system",
          device_.path(), quote(plan_.name), repaired.error().message);
    }
    if (!is_whole()) continue;
    broken_since_.reset();
    if (std::exchange(has_told_of_break_, false)) tell(Severity::info, "is connected again");
    if (known_.size_bytes > config_.size_bytes) grow();
  }
  return {};
}

}  // namespace varve
