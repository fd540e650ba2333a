#include "nbd/server/write_order.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>

#include "nbd/protocol/wire/request.h"

namespace varve {
namespace {

/// A leaving connection that keeps others waiting for longer is disconnected.
constexpr std::chrono::seconds kLongestLeave{5};
/// A connection that has been quiet for less is not suspected of having been given up.
constexpr std::chrono::seconds kSuspiciousSilence{5};
constexpr std::chrono::milliseconds kShortestHangUpDelay{5};
constexpr std::chrono::milliseconds kLongestHangUpDelay{1000};

/// Whether the last request of a client that has hung up is DISC. `received` precedes what is still
/// in the socket.
bool ends_with_disc(Bytes received, int socket) {
  int waiting = 0;
  ::ioctl(socket, FIONREAD, &waiting);
  const Bytes tail = received.last(std::min(received.size(), wire::kRequestBytes));
  wire::Message rest(tail.begin(), tail.end());
  rest.resize(tail.size() + static_cast<std::size_t>(waiting));
  if (waiting > 0 && ::recv(socket, &rest[tail.size()], rest.size() - tail.size(),
                            MSG_PEEK | MSG_DONTWAIT) != waiting) {
    return false;
  }
  if (rest.size() < wire::kRequestBytes) return false;
  const std::optional<wire::Request> last =
      wire::parse_request(Bytes(rest).last(wire::kRequestBytes));
  return last && last->command == wire::Command::disconnect;
}

}  // namespace

WriteOrder::WriteOrder(Executor& executor)
    : executor_(executor), hang_ups_(::epoll_create1(EPOLL_CLOEXEC)), writer_ended_(executor) {}

void WriteOrder::collect_hang_ups() const {
  std::array<epoll_event, 8> events{};
  for (int count = events.size(); count == std::ssize(events);) {
    count = ::epoll_wait(hang_ups_.get(), events.data(), events.size(), 0);
    for (const epoll_event& event :
         std::span(events).first(static_cast<std::size_t>(std::max(count, 0)))) {
      static_cast<Writer*>(event.data.ptr)->begin_to_leave();
    }
  }
}

Writer::Writer(WriteOrder& order, VolumeId volume, std::string id, const ByteStream& stream,
               std::function<void()> disconnect)
    : order_(order),
      place_(order.volumes_.try_emplace(volume).first),
      volume_(place_->second),
      id_(std::move(id)),
      stream_(stream),
      disconnect_(std::move(disconnect)),
      last_active_(order.executor_.now()),
      changes_seen_(volume_.changes) {
  for (Writer* older : volume_.writers) {
    if (id_.empty() || older->id_ != id_) continue;
    older->begin_to_leave();
    older->disconnect_();
  }
  volume_.writers.push_back(this);
  // A volume's only writer needs no order, and pays for none.
  if (volume_.writers.size() > 1 &&
      !std::ranges::all_of(volume_.writers, &Writer::watch_for_hang_up)) {
    disconnect_();
  }
}

Writer::~Writer() {
  if (is_watched_) ::epoll_ctl(order_.hang_ups_.get(), EPOLL_CTL_DEL, stream_.socket(), nullptr);
  volume_.writers.remove(this);
  volume_.leaving.remove(this);
  if (volume_.writers.empty()) order_.volumes_.erase(place_);
  order_.writer_ended_.notify_all();
}

bool Writer::watch_for_hang_up() {
  if (is_watched_ || stream_.socket() < 0) return true;
  epoll_event event{.events = EPOLLRDHUP | EPOLLONESHOT, .data = {.ptr = this}};
  is_watched_ = ::epoll_ctl(order_.hang_ups_.get(), EPOLL_CTL_ADD, stream_.socket(), &event) == 0;
  return is_watched_;
}

void Writer::begin_to_leave() {
  if (!std::exchange(is_leaving_, true)) volume_.leaving.push_back(this);
}

bool Writer::has_predecessor() const {
  return !volume_.leaving.empty() && volume_.leaving.front() != this;
}

// After an outage TCP sends one segment first, and the rest with the hang-up a round trip later.
Duration Writer::hang_up_delay() const {
  if (is_leaving_ || changes_seen_ == volume_.changes || !id_.empty() ||
      stream_.peer().is_authenticated ||
      order_.executor_.now() - last_active_ < kSuspiciousSilence) {
    return {};
  }
  tcp_info connection{};
  socklen_t size = sizeof connection;
  if (::getsockopt(stream_.socket(), IPPROTO_TCP, TCP_INFO, &connection, &size) != 0) return {};
  const Duration round_trip = std::chrono::microseconds(connection.tcpi_rtt);
  return std::min<Duration>(kShortestHangUpDelay + (4 * round_trip), kLongestHangUpDelay);
}

bool Writer::must_wait() {
  if (is_watched_) order_.collect_hang_ups();
  return has_predecessor() || hang_up_delay() > Duration{};
}

Task<> Writer::await_turn() {
  if (const Duration delay = hang_up_delay(); delay > Duration{}) {
    co_await order_.executor_.sleep(delay);
    order_.collect_hang_ups();
  }
  const Instant deadline = order_.executor_.now() + kLongestLeave;
  while (has_predecessor() && order_.executor_.now() < deadline) {
    co_await order_.writer_ended_.wait_until(deadline);
  }
  while (has_predecessor()) {
    volume_.leaving.front()->disconnect_();
    co_await order_.writer_ended_.wait();
  }
}

Result<> Writer::begin_change(Bytes unread, bool has_received_since_header) {
  if (is_watched_ && has_received_since_header) order_.collect_hang_ups();
  is_overtaken_ = is_overtaken_ || changes_seen_ != volume_.changes;
  // TLS hides how the stream ends, and what precedes DISC must be carried out.
  if (is_leaving_ && is_overtaken_ && !stream_.peer().is_authenticated) {
    if (!has_sent_disc_) has_sent_disc_ = ends_with_disc(unread, stream_.socket());
    if (!*has_sent_disc_) {
      return fail(
          Errc::invalid,
          "it hung up with writes pending that could overwrite newer data, so they were dropped");
    }
  }
  changes_seen_ = ++volume_.changes;
  last_active_ = order_.executor_.now();
  return {};
}

}  // namespace varve
