// Shares a fixed amount of memory among connections, so that none can starve the others.
//
// A request gets a permit for its memory before it is read or run, and gives it back when its reply
// has gone.
//  - Most of the memory is one pool for all. Small and medium requests also have a reserve each, so
//    they never queue behind large ones.
//  - A connection that holds nothing has a right to one permit, and queues for it. One that holds
//    something gets more only while plenty is free beside what its client holds on all its
//    connections, and otherwise waits for its own requests.
//  - A queue serves its oldest and its newest member in turn, so that neither waits for a crowd.
//  - While anyone queues, a holder that keeps waiting for its peer is evicted.
#pragma once

#include <array>
#include <cstddef>
#include <functional>
#include <list>
#include <memory>
#include <optional>
#include <string>

#include "iouring/buffer.h"
#include "iouring/result.h"
#include "iouring/signal.h"

namespace varve {

class Account;

/// The requests of one size, and their pool. That of the large ones is open to all.
enum class Lane : std::uint8_t { small, medium, large };
inline constexpr std::array kLanes = {Lane::small, Lane::medium, Lane::large};

template <typename T>
struct ByLane : std::array<T, kLanes.size()> {
  T& operator[](Lane lane) { return this->at(static_cast<std::size_t>(lane)); }
  const T& operator[](Lane lane) const { return this->at(static_cast<std::size_t>(lane)); }
};

class Budget {
 public:
  /// What a request costs beside its buffer.
  static constexpr std::size_t kRequestOverheadBytes = kKiB;
  static constexpr std::size_t kWideBufferBytes = 128 * kKiB;
  static constexpr std::size_t kMinBytes = 44 * kMiB;

  Budget(Executor& executor, std::size_t bytes);
  Budget(const Budget&) = delete;
  Budget& operator=(const Budget&) = delete;
  ~Budget();

  /// A wide receive buffer only makes a connection faster, so nobody waits for one.
  [[nodiscard]] bool try_take_wide_buffer();
  void give_back_wide_buffer() { ++wide_buffers_left_; }

 private:
  friend class Account;

  struct Pool {
    std::size_t capacity = 0;
    std::size_t free = 0;
    std::list<Account*> queue;
    bool newest_is_next = true;
  };

  /// Where `bytes` can be had without harm to those who queue, if `spare` more would be left.
  [[nodiscard]] std::optional<Lane> find_room(std::size_t bytes, std::size_t spare) const;
  void enqueue(Account& account);
  void serve_queues();
  void watch_holders();
  void evict_stalled_holders(Lane lane);

  Executor& executor_;
  ByLane<Pool> pools_;
  std::size_t wide_buffers_left_ = 0;
  std::list<Account*> accounts_;
  std::optional<Executor::TimerId> watch_;
};

/// Memory of one Account, until this is destroyed.
class MemoryPermit {
 public:
  MemoryPermit() = default;
  MemoryPermit(MemoryPermit&& other) noexcept { absorb(std::move(other)); }
  MemoryPermit& operator=(MemoryPermit&& other) noexcept {
    std::swap(account_, other.account_);
    std::swap(bytes_, other.bytes_);
    return *this;
  }
  ~MemoryPermit();

  explicit operator bool() const { return account_ != nullptr; }
  /// Takes over another permit of the same Account.
  void absorb(MemoryPermit&& other);

 private:
  friend class Account;
  Account* account_ = nullptr;
  ByLane<std::size_t> bytes_{};
};

/// One connection's dealings with the Budget. It must outlive its permits.
class Account {
 public:
  /// `evict` must close() the account, and see to it that its permits end soon.
  Account(Budget& budget, std::function<void()> evict);
  Account(const Account&) = delete;
  Account& operator=(const Account&) = delete;
  ~Account();

  /// Accounts that name the same client get one share between them. Call it while none is held.
  void set_client(std::string client);

  /// For a request with a Buffer of this size, at most 32 MiB. Empty if it would have to wait.
  [[nodiscard]] MemoryPermit try_acquire(std::size_t buffer_bytes);
  /// Empty only after close(). One caller at a time.
  Task<MemoryPermit> acquire(std::size_t buffer_bytes);
  void close();

  /// Awaits a transfer to or from a permit's memory. That time counts against the holder, and the
  /// bytes that were moved count for it.
  Task<Result<std::size_t>> wait_for_peer(Task<Result<std::size_t>> transfer);

 private:
  friend class Budget;
  friend class MemoryPermit;

  struct Client {
    std::string name;
    std::size_t held = 0;
  };

  [[nodiscard]] std::size_t held() const;
  [[nodiscard]] MemoryPermit take(Lane pool, std::size_t bytes);
  void give_back(const ByLane<std::size_t>& bytes);

  Budget& budget_;
  std::function<void()> evict_;
  std::list<Account*>::iterator place_;
  Signal changed_;
  std::shared_ptr<Client> client_ = std::make_shared<Client>();
  ByLane<std::size_t> held_{};
  std::size_t queued_bytes_ = 0;
  MemoryPermit granted_;
  unsigned transfers_ = 0;
  unsigned stalled_ticks_ = 0;
  std::size_t moved_bytes_ = 0;
  bool closed_ = false;
};

}  // namespace varve
