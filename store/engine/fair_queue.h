// Shares the device and the loop among clients and background work. No I/O.
//
// A light request comes from a connection that has little in flight, such as a database's log. It
// goes ahead at once. All else is heavy: it queues once a window of bytes is in flight, and is
// served so that volumes, the clients of a volume, and the connections of a client get equal
// shares.
//
// A short queue alone would still halve a light client's rate, so time is shared as well. While
// light requests keep coming, heavy requests and background work run in bursts and rest between.
//
// Invariants:
// - A rest ends by the clock, whatever is in flight.
// - Light writes cannot keep overtaking heavy ones that are held back.
// - Reads never wait for writes, which a full host can hold up for long.
#pragma once

#include <array>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "iouring/buffer.h"
#include "iouring/signal.h"
#include "store/api/types.h"

namespace varve {

class FairQueue {
  struct Share {
    /// The cost of the heavy requests that it has been served.
    std::uint64_t service = 0;
    /// The service of the member below it that was served last.
    std::uint64_t clock = 0;
    std::uint64_t light_cost = 0;
  };

 public:
  enum class Kind : std::uint8_t { read, write, flush };

  /// The requests of one connection. It must outlive their turns.
  class Flow {
   public:
    /// It copies the store, as a send does, and rests as long as the store's own work.
    bool is_background = false;

   private:
    friend class FairQueue;
    /// Of the volume, the client and the connection.
    std::array<std::shared_ptr<Share>, 3> shares_;
    std::uint64_t id_ = 0;
    std::uint64_t cost_in_flight_ = 0;
    /// A small write returns at once, so those of one turn of the loop count as in flight together.
    std::uint64_t cost_in_loop_turn_ = 0;
    std::uint64_t loop_turn_ = 0;
    Instant heavy_until_{};
    Instant light_since_ = Instant::max();
  };

  /// One request, from its arrival until end() or its destruction. Await it before doing its work.
  class Turn {
   public:
    Turn(FairQueue& queue, Flow& flow, Kind kind, std::uint64_t bytes);
    Turn(const Turn&) = delete;
    Turn& operator=(const Turn&) = delete;
    ~Turn() { end(); }

    [[nodiscard]] bool await_ready() const { return state_ != State::waiting; }
    void await_suspend(std::coroutine_handle<> waiter) { waiter_ = waiter; }
    void await_resume() const {}

    /// Call before a wait that is not for the device.
    void end();
    [[nodiscard]] bool is_light() const { return state_ == State::light; }
    /// True if a write must not leave its data for the flush of another client to sync.
    [[nodiscard]] bool must_write_out() const;

   private:
    friend class FairQueue;
    enum class State : std::uint8_t { light, waiting, heavy, ended };

    FairQueue& queue_;
    Flow& flow_;
    Kind kind_;
    std::uint64_t cost_;
    State state_ = State::waiting;
    std::coroutine_handle<> waiter_;
  };

  explicit FairQueue(Executor& executor) : executor_(executor) {}
  FairQueue(const FairQueue&) = delete;
  FairQueue& operator=(const FairQueue&) = delete;
  ~FairQueue();

  [[nodiscard]] Flow open_flow(VolumeId volume, const std::string& client);
  /// For a connection whose small requests stand for much work, as when it is read ahead of.
  void count_as_heavy(Flow& flow) const;

  /// Background work awaits this between its steps. It sets `began` when it starts after a sleep.
  Task<> pace(Instant& began);
  /// Starts the heavy requests that may start.
  void dispatch() { dispatch(executor_.now()); }

  [[nodiscard]] bool has_waiting_writes() const {
    return !lanes_[raw(Kind::write)].waiting.empty();
  }
  /// When the last request ended; now, if one is under way.
  [[nodiscard]] Instant idle_since() const;

  /// While this is true, no heavy write starts.
  std::function<bool()> holds_writes = [] { return false; };

 private:
  struct Lane {
    std::uint64_t cost_in_flight = 0;
    /// In the order of arrival, so that no address decides who is served.
    std::vector<std::deque<Turn*>> waiting;
  };

  [[nodiscard]] bool takes_as_light(Flow& flow, std::uint64_t cost, Instant now) const;
  /// Counts a light write against the heavy ones that are held back. False once it must join them.
  [[nodiscard]] bool may_overtake(const Turn& turn);
  [[nodiscard]] bool is_resting(Instant now) const;
  [[nodiscard]] bool is_contended(Instant now) const;
  [[nodiscard]] std::uint64_t window_cost(const Lane& lane, Instant now) const;
  [[nodiscard]] bool has_room(const Lane& lane, Instant now) const;
  void enter(Turn& turn);
  void leave(Turn& turn);
  void start_heavy(Turn& turn, Instant now);
  void dispatch(Instant now);
  /// Starts or prolongs a rest, if the work since `began` amounts to a burst.
  void end_burst(Instant began, Instant now, bool is_background);

  Executor& executor_;
  Share root_;
  /// A volume's own share has no client.
  std::map<std::pair<VolumeId, std::optional<std::string>>, std::weak_ptr<Share>> shares_;
  std::array<Lane, 2> lanes_;
  std::optional<Executor::TimerId> timer_;

  /// The bytes of light writes that have overtaken, less those of the heavy writes since.
  std::uint64_t overtaken_bytes_ = 0;
  std::size_t light_in_flight_ = 0;
  Instant last_request_{};
  /// The latest light request and its flow, and the latest of any other flow.
  Instant last_light_ = Instant::min();
  std::uint64_t last_light_flow_ = 0;
  Instant other_light_ = Instant::min();
  std::uint64_t flows_opened_ = 0;
  Instant burst_began_{};
  Instant last_heavy_{};
  Instant rest_until_{};
  /// How long the light clients may be silent before this rest gives way.
  Duration think_time_{};
};

}  // namespace varve
