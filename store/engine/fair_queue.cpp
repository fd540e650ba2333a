#include "store/engine/fair_queue.h"

#include <algorithm>

#include "iouring/result.h"

namespace varve {
namespace {

using namespace std::chrono_literals;

/// What a request costs besides its bytes.
constexpr std::uint64_t kRequestCost = 12 * kKiB;
/// One request of 128 KiB, or eight of 4 KiB.
constexpr std::uint64_t kLightCost = (128 * kKiB) + kRequestCost;
/// What the light requests of a volume, a client and a connection may cost together.
constexpr std::array kMaxLightCosts{4 * kLightCost, 2 * kLightCost, kLightCost};
constexpr Duration kStaysHeavy = 50ms;
/// The first requests of a heavy client look light, and must not slow the others down.
constexpr Duration kMinLightTime = 10ms;

constexpr std::uint64_t kWindowCost = 12 * kMiB;
constexpr std::uint64_t kNarrowWindowCost = 4 * kMiB;
/// How long after a light request the window stays narrow.
constexpr Duration kStaysContended = 250ms;
/// The most that a share can be behind the others, and so catch up on after a pause.
constexpr std::uint64_t kMaxLagCost = 2 * kMiB;

/// A light client that sends its next request within this time counts as busy. Background work is
/// more patient, since a send on the same machine can keep that client from the processor.
constexpr Duration kThinkTime = 1ms;
constexpr Duration kBackgroundThinkTime = 8ms;
/// A shorter one would spend most of its time in filling and draining the device's queue.
constexpr Duration kMinBurst = 20ms;
constexpr Duration kMaxRest = 200ms;
/// The length of a rest, in percent of the burst before it.
constexpr int kClientRestPercent = 100;
constexpr int kBackgroundRestPercent = 300;

}  // namespace

FairQueue::Turn::Turn(FairQueue& queue, Flow& flow, Kind kind, std::uint64_t bytes)
    : queue_(queue), flow_(flow), kind_(kind), cost_(bytes + kRequestCost) {
  queue_.enter(*this);
}

void FairQueue::Turn::end() {
  if (state_ != State::ended) queue_.leave(*this);
}

bool FairQueue::Turn::must_write_out() const {
  return state_ == State::heavy && queue_.is_contended(queue_.executor_.now());
}

FairQueue::~FairQueue() {
  if (timer_) executor_.cancel_timer(*timer_);
}

FairQueue::Flow FairQueue::open_flow(VolumeId volume, const std::string& client) {
  std::erase_if(shares_, [](const auto& entry) { return entry.second.expired(); });
  const auto share_of = [&](const std::optional<std::string>& name) {
    std::weak_ptr<Share>& known = shares_[{volume, name}];
    std::shared_ptr<Share> share = known.expired() ? std::make_shared<Share>() : known.lock();
    known = share;
    return share;
  };
  Flow flow;
  flow.id_ = ++flows_opened_;
  flow.shares_ = {share_of(std::nullopt), share_of(client), std::make_shared<Share>()};
  return flow;
}

void FairQueue::count_as_heavy(Flow& flow) const {
  flow.heavy_until_ = executor_.now() + kStaysHeavy;
}

bool FairQueue::takes_as_light(Flow& flow, std::uint64_t cost, Instant now) const {
  if (std::exchange(flow.loop_turn_, executor_.turns()) != executor_.turns()) {
    flow.cost_in_loop_turn_ = 0;
  }
  flow.cost_in_loop_turn_ += cost;
  flow.cost_in_flight_ += cost;
  if (std::max(flow.cost_in_flight_, flow.cost_in_loop_turn_) > kLightCost) {
    flow.heavy_until_ = now + kStaysHeavy;
  }
  const auto fits = [cost](const std::shared_ptr<Share>& share, std::uint64_t most) {
    return share->light_cost + cost <= most;
  };
  return now >= flow.heavy_until_ && std::ranges::equal(flow.shares_, kMaxLightCosts, fits);
}

bool FairQueue::may_overtake(const Turn& turn) {
  if (turn.kind_ != Kind::write || !has_waiting_writes() || !holds_writes()) return true;
  if (overtaken_bytes_ >= kMaxLagCost) return false;
  overtaken_bytes_ += turn.cost_ - kRequestCost;
  return true;
}

bool FairQueue::is_resting(Instant now) const {
  return now < rest_until_ && (light_in_flight_ > 0 || now - think_time_ < last_light_);
}

bool FairQueue::is_contended(Instant now) const { return now - kStaysContended < last_light_; }

std::uint64_t FairQueue::window_cost(const Lane& lane, Instant now) const {
  if (is_contended(now)) return kNarrowWindowCost;
  if (lane.waiting.size() <= 1) return kWindowCost;
  // A connection among many has memory for few requests, too few for half of a wide window. The
  // log's own buffers keep the device busy with writes.
  return &lane == &lanes_[raw(Kind::write)] ? kNarrowWindowCost / 2 : kNarrowWindowCost;
}

bool FairQueue::has_room(const Lane& lane, Instant now) const {
  return lane.cost_in_flight < window_cost(lane, now) && !is_resting(now) &&
         !(&lane == &lanes_[raw(Kind::write)] && holds_writes());
}

Instant FairQueue::idle_since() const {
  const bool is_busy = light_in_flight_ + lanes_[0].cost_in_flight + lanes_[1].cost_in_flight > 0;
  return is_busy || has_waiting_writes() ? executor_.now() : last_request_;
}

void FairQueue::enter(Turn& turn) {
  const Instant now = executor_.now();
  if (takes_as_light(turn.flow_, turn.cost_, now) && may_overtake(turn)) {
    turn.flow_.light_since_ = std::min(turn.flow_.light_since_, now);
    ++light_in_flight_;
    for (const auto& share : turn.flow_.shares_) share->light_cost += turn.cost_;
    turn.state_ = Turn::State::light;
    return;
  }
  turn.flow_.light_since_ = Instant::max();
  // A connection need not make way for itself.
  if (last_light_flow_ == turn.flow_.id_) last_light_ = other_light_;
  // It only waits for what has been served already.
  if (turn.kind_ == Kind::flush) {
    turn.flow_.cost_in_flight_ -= turn.cost_;
    turn.state_ = Turn::State::ended;
    return;
  }
  const Share* above = &root_;
  for (const auto& share : turn.flow_.shares_) {
    share->service = std::max(share->service + kMaxLagCost, above->clock) - kMaxLagCost;
    above = share.get();
  }
  Lane& lane = lanes_.at(raw(turn.kind_));
  if (lane.waiting.empty() && has_room(lane, now)) {
    start_heavy(turn, now);
    return;
  }
  const auto of_flow = std::ranges::find(lane.waiting, &turn.flow_,
                                         [](const auto& turns) { return &turns.front()->flow_; });
  (of_flow == lane.waiting.end() ? lane.waiting.emplace_back() : *of_flow).push_back(&turn);
  dispatch(now);
}

void FairQueue::start_heavy(Turn& turn, Instant now) {
  const bool was_idle =
      lanes_[0].cost_in_flight + lanes_[1].cost_in_flight == 0 && now > last_heavy_ + kMinBurst;
  if (now >= rest_until_ && (was_idle || burst_began_ < rest_until_)) burst_began_ = now;
  lanes_.at(raw(turn.kind_)).cost_in_flight += turn.cost_;
  if (turn.kind_ == Kind::write) {
    overtaken_bytes_ -= std::min(overtaken_bytes_, turn.cost_ - kRequestCost);
  }
  Share* above = &root_;
  for (const auto& share : turn.flow_.shares_) {
    above->clock = std::max(above->clock, share->service);
    share->service += turn.cost_;
    above = share.get();
  }
  turn.state_ = Turn::State::heavy;
  if (turn.waiter_) executor_.post(turn.waiter_);
}

void FairQueue::leave(Turn& turn) {
  VARVE_ASSERT(turn.state_ != Turn::State::waiting);
  const Instant now = executor_.now();
  turn.flow_.cost_in_flight_ -= turn.cost_;
  last_request_ = now;
  if (std::exchange(turn.state_, Turn::State::ended) == Turn::State::light) {
    for (const auto& share : turn.flow_.shares_) share->light_cost -= turn.cost_;
    --light_in_flight_;
    if (now - kMinLightTime < turn.flow_.light_since_) return;
    if (std::exchange(last_light_flow_, turn.flow_.id_) != turn.flow_.id_)
      other_light_ = last_light_;
    last_light_ = now;
    return;
  }
  lanes_.at(raw(turn.kind_)).cost_in_flight -= turn.cost_;
  last_heavy_ = now;
  end_burst(burst_began_, now, turn.flow_.is_background);
  dispatch(now);
}

void FairQueue::end_burst(Instant began, Instant now, bool is_background) {
  const Duration length = now - began;
  if (length < kMinBurst || !is_contended(now)) return;
  const int rest_percent = is_background ? kBackgroundRestPercent : kClientRestPercent;
  think_time_ = is_background ? kBackgroundThinkTime : kThinkTime;
  rest_until_ = std::max(rest_until_, now + std::min(length * rest_percent / 100, kMaxRest));
}

void FairQueue::dispatch(Instant now) {
  const auto services = [](const std::deque<Turn*>& turns) {
    const auto& [volume, client, connection] = turns.front()->flow_.shares_;
    return std::array{volume->service, client->service, connection->service};
  };
  for (Lane& lane : lanes_) {
    while (!lane.waiting.empty() && has_room(lane, now)) {
      const auto next = std::ranges::min_element(lane.waiting, {}, services);
      start_heavy(*next->front(), now);
      next->pop_front();
      if (next->empty()) lane.waiting.erase(next);
    }
  }
  const auto is_stalled = [&](const Lane& lane) {
    return !lane.waiting.empty() && lane.cost_in_flight < window_cost(lane, now);
  };
  if (timer_ || std::ranges::none_of(lanes_, is_stalled)) return;
  const Instant next_look =
      std::min(is_resting(now) ? rest_until_ : Instant::max(), now + kThinkTime);
  timer_ = executor_.start_timer(next_look, [this] {
    timer_.reset();
    dispatch(executor_.now());
  });
}

Task<> FairQueue::pace(Instant& began) {
  Instant now = executor_.now();
  end_burst(began, now, true);
  for (; is_resting(now); began = now = executor_.now()) {
    co_await executor_.sleep(std::min(rest_until_ - now, kThinkTime));
  }
}

}  // namespace varve
