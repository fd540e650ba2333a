#include "nbd/server/receive_buffer.h"

#include <algorithm>
#include <cstring>

#include "nbd/protocol/wire/request.h"

namespace varve {

ReceiveBuffer::~ReceiveBuffer() {
  if (idle_timer_) executor_.cancel_timer(*idle_timer_);
  if (is_wide()) budget_.give_back_wide_buffer();
}

Bytes ReceiveBuffer::take(std::size_t count) {
  VARVE_ASSERT(count <= size());
  return buffer_.bytes().subspan(std::exchange(begin_, begin_ + count), count);
}

void ReceiveBuffer::unpin() {
  if (--pins_ == 0) unpinned_.notify_all();
}

Task<Result<>> ReceiveBuffer::receive(std::size_t count) {
  VARVE_ASSERT(size() < count && count <= kNarrowBytes);
  while (pins_ > 0 && begin_ + count > buffer_.size()) co_await unpinned_.wait();
  if (pins_ == 0) tidy();

  MutableBytes room = buffer_.bytes().subspan(end_);
  // One large payload is likely to follow another, and what lands here has to be copied.
  if (follows_large_payload_) room = room.first(std::min(room.size(), kNarrowBytes));
  const Result<std::size_t> received = co_await stream_.receive(room, MutableBytes());
  if (!received) co_return failure_of(received);
  end_ += *received;
  was_filled_ = *received == room.size();
  was_used_ = was_used_ || *received > 0;
  follows_large_payload_ = false;
  co_return Result<>();
}

Task<Result<>> ReceiveBuffer::fill(std::size_t count) {
  while (size() < count) {
    VARVE_CO_TRY(co_await receive(count));
  }
  co_return Result<>();
}

Task<Result<>> ReceiveBuffer::skip(std::size_t count) {
  while (count > 0) {
    VARVE_CO_TRY(co_await fill(1));
    count -= take(std::min(count, size())).size();
  }
  co_return Result<>();
}

Task<Result<>> ReceiveBuffer::take_into(MutableBytes into, Account& account) {
  const Bytes arrived = take(std::min(into.size(), size()));
  std::memcpy(into.data(), arrived.data(), arrived.size());
  into = into.subspan(arrived.size());

  while (!into.empty()) {
    follows_large_payload_ = true;
    was_filled_ = false;
    if (pins_ == 0) tidy();
    // The next request's header comes along with the end of the payload.
    const MutableBytes next_header =
        buffer_.bytes().subspan(end_, std::min(buffer_.size() - end_, wire::kRequestBytes));
    const Result<std::size_t> received =
        co_await account.wait_for_peer(stream_.receive(into, next_header));
    if (!received) co_return failure_of(received);
    const std::size_t of_payload = std::min(*received, into.size());
    into = into.subspan(of_payload);
    end_ += *received - of_payload;
  }
  co_return Result<>();
}

void ReceiveBuffer::tidy() {
  if (!is_wide() && was_filled_ && !keeps_narrow_ && !idle_timer_ &&
      budget_.try_take_wide_buffer()) {
    move_to(Buffer(Budget::kWideBufferBytes));
    watch_for_idleness();
  } else if (is_wide() && (!idle_timer_ || keeps_narrow_)) {
    move_to(Buffer(kNarrowBytes));
    budget_.give_back_wide_buffer();
  } else if (begin_ > 0) {
    std::memmove(buffer_.data(), buffer_.data() + begin_, size());
    end_ -= std::exchange(begin_, 0);
  }
}

void ReceiveBuffer::move_to(Buffer buffer) {
  std::memcpy(buffer.data(), buffer_.data() + begin_, size());
  end_ -= std::exchange(begin_, 0);
  buffer_ = std::move(buffer);
}

void ReceiveBuffer::watch_for_idleness() {
  constexpr std::chrono::seconds kWideBufferIdleTime{1};
  idle_timer_ = executor_.start_timer(executor_.now() + kWideBufferIdleTime, [this] {
    idle_timer_.reset();
    if (std::exchange(was_used_, false)) {
      watch_for_idleness();
    } else {
      stream_.interrupt_receive();
    }
  });
}

}  // namespace varve
