// Repeats the writes that a host has refused for lack of space.
//
// Such a write is no failure of the device. Its bytes are still in memory, and nothing that depends
// on it is reported durable until it has been made again, whole. A failed sync never comes here.
#pragma once

#include <functional>
#include <map>

#include "iouring/device.h"
#include "iouring/mutex.h"

namespace varve {

[[nodiscard]] inline bool is_refused_for_space(const Result<>& written) {
  return !written && written.error().code == Errc::no_space;
}

class FullHost {
 public:
  /// How long a request waits for such a write before it is refused too.
  static constexpr Duration kTimeout = std::chrono::seconds(4);

  explicit FullHost(Executor& executor) : executor_(executor), retrying_(executor) {}

  /// Makes room and calls `write`, until that gives anything but Errc::no_space. Once there is no
  /// room to be made, it gives up after a short while if `may_give_up()`.
  Task<Result<>> retry(Device& device, std::function<Task<Result<>>()> write,
                       std::function<bool()> may_give_up);

  /// True while some write is being retried.
  [[nodiscard]] bool is_waiting() const { return !waiting_.empty(); }
  [[nodiscard]] bool is_waiting_on(const Device& device) const {
    return waiting_.contains(&device);
  }
  /// The same, for longer than kTimeout.
  [[nodiscard]] bool is_overdue() const;
  [[nodiscard]] static Failure refusal();

  /// Gives some of the store's free space back to the host. False if there is none left.
  std::function<Task<bool>()> free_space;
  /// Called after each attempt, so that those who wait can look again.
  std::function<void()> notify;

 private:
  struct Waiting {
    std::size_t writes = 0;
    Instant since{};
  };

  Task<bool> make_room(Device& device) const;

  Executor& executor_;
  /// One write at a time, because the room that is made for one may do for all.
  Mutex retrying_;
  std::map<const Device*, Waiting> waiting_;
};

}  // namespace varve
