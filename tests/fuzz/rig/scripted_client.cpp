#include "tests/fuzz/rig/scripted_client.h"

#include <algorithm>

namespace varve::fuzz {
namespace {

constexpr std::chrono::seconds kPause{3};
constexpr std::size_t kMaxKeptBytes = kMiB;

Failure hung_up() { return fail(Errc::closed, "the client has hung up"); }

}  // namespace

std::size_t ScriptedClient::all_or_some_of(std::size_t count) {
  return executor_.random() % 4 == 0 ? 1 + executor_.random() % count : count;
}

bool ScriptedClient::has_input() const {
  return !script_.empty() && sent_of_burst_ < script_.front().size();
}

Task<Result<std::size_t>> ScriptedClient::receive(MutableBytes first, MutableBytes second) {
  VARVE_ASSERT(!first.empty());
  co_await executor_.delay(executor_.random_latency());
  while (!has_input() && script_.size() > 1 && !disconnected_) {
    pause_end_ = pause_end_.value_or(executor_.now() + kPause);
    co_await woken_.wait_until(*pause_end_);
    if (executor_.now() < *pause_end_) co_return 0;
    pause_end_.reset();
    script_.pop_front();
    sent_of_burst_ = 0;
  }
  if (!has_input() || disconnected_) co_return hung_up();

  const Bytes waiting = Bytes(script_.front()).subspan(sent_of_burst_);
  const Bytes moved =
      waiting.first(all_or_some_of(std::min(waiting.size(), first.size() + second.size())));
  const std::size_t split = std::min(moved.size(), first.size());
  std::ranges::copy(moved.first(split), first.begin());
  std::ranges::copy(moved.subspan(split), second.begin());
  sent_of_burst_ += moved.size();
  co_return moved.size();
}

Task<Result<std::size_t>> ScriptedClient::send(std::span<iovec> parts) {
  VARVE_ASSERT(!parts.empty() && parts.size() <= 1024);
  co_await executor_.delay(executor_.random_latency());
  if (disconnected_) co_return hung_up();
  std::size_t total = 0;
  for (const iovec& part : parts) total += part.iov_len;
  total = all_or_some_of(total);

  std::size_t to_keep = std::min(total, kMaxKeptBytes - received_.size());
  for (const iovec& part : parts) {
    const Bytes kept(static_cast<const std::byte*>(part.iov_base), std::min(part.iov_len, to_keep));
    received_.insert(received_.end(), kept.begin(), kept.end());
    to_keep -= kept.size();
  }
  co_return total;
}

void ScriptedClient::disconnect() {
  disconnected_ = true;
  woken_.notify_all();
}

}  // namespace varve::fuzz
