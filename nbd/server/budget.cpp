#include "nbd/server/budget.h"

#include <algorithm>
#include <bit>
#include <vector>

namespace varve {
namespace {

/// Stalls are counted in ticks and not read off the clock, so that a pause of the server itself
/// is held against nobody.
constexpr std::chrono::milliseconds kStallTick{100};
/// The stall timeout shrinks, down to the minimum, as the queue outgrows its pool. A reserve has a
/// queue only when everything is taken.
constexpr ByLane<std::size_t> kStallTicks{{10, 10, 50}};
constexpr std::size_t kMinStallTicks = 5;
/// A holder is not stalled while it moves this part of what it holds within that timeout.
constexpr std::size_t kProgressDivisor = 8;

/// Buffers of up to 4 MiB come in powers of two.
std::size_t cost_of_request(std::size_t buffer_bytes) {
  if (buffer_bytes > 0 && buffer_bytes < 4 * kMiB) {
    buffer_bytes = std::bit_ceil(std::max(buffer_bytes, Buffer::kAlignment));
  }
  return buffer_bytes + Budget::kRequestOverheadBytes;
}

Lane lane_of(std::size_t bytes) {
  if (bytes <= cost_of_request(128 * kKiB)) return Lane::small;
  return bytes <= cost_of_request(2 * kMiB) ? Lane::medium : Lane::large;
}

}  // namespace

Budget::Budget(Executor& executor, std::size_t bytes) : executor_(executor) {
  const std::size_t sixteenth = std::max(bytes, kMinBytes) / 16;
  wide_buffers_left_ = sixteenth / kWideBufferBytes;
  pools_[Lane::small].capacity = sixteenth;
  pools_[Lane::medium].capacity = 2 * sixteenth;
  pools_[Lane::large].capacity = 12 * sixteenth;
  for (Pool& pool : pools_) pool.free = pool.capacity;
}

Budget::~Budget() {
  if (watch_) executor_.cancel_timer(*watch_);
}

bool Budget::try_take_wide_buffer() {
  if (wide_buffers_left_ == 0) return false;
  --wide_buffers_left_;
  return true;
}

std::optional<Lane> Budget::find_room(std::size_t bytes, std::size_t spare) const {
  const Lane own = lane_of(bytes);
  if (!pools_[own].queue.empty()) return std::nullopt;
  // A first request can be a long wait for a control reply, which must not keep a large request out
  // of the common pool. Further requests spare the reserve.
  for (const Lane lane : spare == 0 ? std::array{own, Lane::large} : std::array{Lane::large, own}) {
    if (pools_[lane].queue.empty() && pools_[lane].free >= bytes + spare) return lane;
  }
  return std::nullopt;
}

void Budget::enqueue(Account& account) {
  pools_[lane_of(account.queued_bytes_)].queue.push_back(&account);
  serve_queues();
  if (watch_) return;
  watch_ = executor_.start_timer(executor_.now() + kStallTick, [this] { watch_holders(); });
}

void Budget::serve_queues() {
  for (const Lane lane : {Lane::large, Lane::small, Lane::medium}) {
    Pool& pool = pools_[lane];
    while (!pool.queue.empty()) {
      const auto next = pool.newest_is_next ? std::prev(pool.queue.end()) : pool.queue.begin();
      Account& account = **next;
      const bool may_borrow =
          pool.free < account.queued_bytes_ && pools_[Lane::large].queue.empty();
      const Lane source = may_borrow ? Lane::large : lane;
      if (pools_[source].free < account.queued_bytes_) break;

      account.granted_ = account.take(source, std::exchange(account.queued_bytes_, 0));
      account.changed_.notify_all();
      pool.queue.erase(next);
      pool.newest_is_next = !pool.newest_is_next;
    }
  }
}

void Budget::watch_holders() {
  watch_.reset();
  if (std::ranges::all_of(pools_, [](const Pool& pool) { return pool.queue.empty(); })) return;
  watch_ = executor_.start_timer(executor_.now() + kStallTick, [this] { watch_holders(); });
  for (Account* account : accounts_) {
    if (account->transfers_ > 0 && account->held() > 0) ++account->stalled_ticks_;
  }
  for (const Lane lane : kLanes) evict_stalled_holders(lane);
}

void Budget::evict_stalled_holders(Lane lane) {
  const Pool& pool = pools_[lane];
  std::size_t demand = 0;
  for (const Account* account : pool.queue) demand += account->queued_bytes_;
  if (demand == 0) return;
  const std::size_t stall_ticks =
      std::clamp(kStallTicks[lane] * pool.capacity / demand, kMinStallTicks, kStallTicks[lane]);

  std::size_t supply = pool.free;
  std::vector<Account*> stalled;
  for (Account* account : accounts_) {
    if (account->closed_) {
      supply += account->held_[lane];
    } else if (account->held_[lane] > 0 && account->stalled_ticks_ >= stall_ticks) {
      stalled.push_back(account);
    }
  }
  std::ranges::sort(stalled, std::greater(), [lane](Account* each) { return each->held_[lane]; });
  for (Account* account : stalled) {
    if (supply >= demand) break;
    supply += account->held_[lane];
    account->evict_();
  }
}

MemoryPermit::~MemoryPermit() {
  if (account_ != nullptr) account_->give_back(bytes_);
}

void MemoryPermit::absorb(MemoryPermit&& other) {
  if (other.account_ == nullptr) return;
  account_ = std::exchange(other.account_, nullptr);
  for (const Lane lane : kLanes) bytes_[lane] += std::exchange(other.bytes_[lane], 0);
}

Account::Account(Budget& budget, std::function<void()> evict)
    : budget_(budget),
      evict_(std::move(evict)),
      place_(budget.accounts_.insert(budget.accounts_.end(), this)),
      changed_(budget.executor_) {}

Account::~Account() {
  VARVE_ASSERT(held() == 0 && queued_bytes_ == 0);
  budget_.accounts_.erase(place_);
}

void Account::set_client(std::string client) {
  VARVE_ASSERT(held() == 0);
  const auto sibling = std::ranges::find_if(
      budget_.accounts_, [&](const Account* other) { return other->client_->name == client; });
  client_ = sibling == budget_.accounts_.end()
                ? std::make_shared<Client>(Client{.name = std::move(client)})
                : (*sibling)->client_;
}

std::size_t Account::held() const {
  return held_[Lane::small] + held_[Lane::medium] + held_[Lane::large];
}

MemoryPermit Account::try_acquire(std::size_t buffer_bytes) {
  const std::size_t bytes = cost_of_request(buffer_bytes);
  // So a client alone gets a third of a pool, and each of many less.
  const std::size_t spare = held() == 0 ? 0 : 2 * (client_->held + bytes);
  const std::optional<Lane> pool = budget_.find_room(bytes, spare);
  return pool && !closed_ ? take(*pool, bytes) : MemoryPermit();
}

Task<MemoryPermit> Account::acquire(std::size_t buffer_bytes) {
  while (!closed_) {
    if (MemoryPermit at_once = try_acquire(buffer_bytes)) co_return at_once;
    if (held() > 0) {
      co_await changed_.wait();
      continue;
    }
    queued_bytes_ = cost_of_request(buffer_bytes);
    budget_.enqueue(*this);
    while (queued_bytes_ > 0) co_await changed_.wait();
    if (MemoryPermit granted = std::move(granted_); !closed_) co_return granted;
  }
  co_return MemoryPermit();
}

void Account::close() {
  closed_ = true;
  changed_.notify_all();
  if (queued_bytes_ == 0) return;
  budget_.pools_[lane_of(std::exchange(queued_bytes_, 0))].queue.remove(this);
  budget_.serve_queues();
}

Task<Result<std::size_t>> Account::wait_for_peer(Task<Result<std::size_t>> transfer) {
  ++transfers_;
  Result<std::size_t> moved = co_await transfer;
  --transfers_;
  moved_bytes_ += moved.value_or(0);
  if (moved_bytes_ >= held() / kProgressDivisor) {
    moved_bytes_ = 0;
    stalled_ticks_ = 0;
  }
  co_return moved;
}

MemoryPermit Account::take(Lane pool, std::size_t bytes) {
  budget_.pools_[pool].free -= bytes;
  held_[pool] += bytes;
  client_->held += bytes;
  MemoryPermit taken;
  taken.account_ = this;
  taken.bytes_[pool] = bytes;
  return taken;
}

void Account::give_back(const ByLane<std::size_t>& bytes) {
  for (const Lane lane : kLanes) {
    held_[lane] -= bytes[lane];
    client_->held -= bytes[lane];
    budget_.pools_[lane].free += bytes[lane];
  }
  if (held() == 0) stalled_ticks_ = 0;
  changed_.notify_all();
  budget_.serve_queues();
}

}  // namespace varve
