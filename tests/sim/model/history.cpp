#include "tests/sim/model/history.h"

#include <algorithm>

namespace varve::sim {
namespace {

enum class Survival : std::uint8_t { acknowledged, durable };
enum class Side : std::uint8_t { before, racing, after };

/// True if a write that overlaps this one was acknowledged while it was in flight.
bool is_contested(const Burst& burst, std::size_t index) {
  const Write& write = burst.writes[index];
  for (; index > 0 && !burst.writes[index - 1].time.precedes(write.time); --index) {
    const Write& rival = burst.writes[index - 1];
    if (intersect(rival.range, write.range).length > 0 &&
        rival.target.volume == write.target.volume) {
      return true;
    }
  }
  return false;
}

void play_write(Model& model, const Burst& burst, std::size_t index, Survival survival) {
  const Write& write = burst.writes[index];
  const bool certain = survival == Survival::durable ? write.durable : write.acknowledged;
  if (certain && !is_contested(burst, index)) {
    model.layer(write.target).write(write.range, write.source);
  } else {
    model.layer(write.target).maybe_write(write.range, write.source);
  }
}

/// Plays the burst once with every racing write before the order, once with every one after it, and
/// allows both. That covers each mixture, because the writes are disjoint.
void play_race(Model& model, const Burst& burst, const Order& order, Survival survival) {
  Model applied = model;
  applied.apply(order.command);
  std::vector<Side> sides;
  for (const Write& write : burst.writes) {
    if (write.time.precedes(order.time) || !applied.is_open(write.target) ||
        model.disconnects(order.command, write.target)) {
      sides.push_back(Side::before);
    } else {
      sides.push_back(order.time.precedes(write.time) ? Side::after : Side::racing);
    }
  }
  const auto play_with = [&](Side last_before) {
    Model result = model;
    for (std::size_t i = 0; i < sides.size(); ++i) {
      if (sides[i] <= last_before) play_write(result, burst, i, survival);
    }
    result.apply(order.command);
    for (std::size_t i = 0; i < sides.size(); ++i) {
      if (sides[i] > last_before) play_write(result, burst, i, survival);
    }
    return result;
  };
  Model result = play_with(Side::before);
  if (std::ranges::count(sides, Side::racing) > 0) result.merge(play_with(Side::racing));
  model = std::move(result);
}

void play_burst(Model& model, const Burst& burst, Survival survival) {
  if (burst.orders.size() == 1 && burst.orders[0].answer == Answer::done) {
    play_race(model, burst, burst.orders[0], survival);
    return;
  }
  for (std::size_t i = 0; i < burst.writes.size(); ++i) play_write(model, burst, i, survival);
  for (const Order& order : burst.orders) {
    if (order.answer == Answer::done) model.apply(order.command);
  }
}

/// True if `order`, given in the state `model`, promises that `write` is durable.
bool secures(const Model& model, const Order& order, const Write& write) {
  const Command& command = order.command;
  if (order.answer != Answer::done || !write.time.precedes(order.time) ||
      model.shard_name(command.name).empty() ||
      model.shard_name(write.target.volume) != model.shard_name(command.name)) {
    return false;
  }
  const Epoch staging = model.shard(command.name).staging;
  const Epoch written = std::max(staging, write.target.epoch.value_or(staging));
  const bool is_in_batch = write.target.batch_writer != BatchWriterId{};
  switch (command.verb) {
    case Verb::commit:
    case Verb::flush:
      return !is_in_batch && written <= command.epoch.value_or(staging);
    case Verb::finish_import:
      return !write.target.writes_ahead() && write.target.volume == command.name;
    case Verb::save_token:
    case Verb::deliver:
      return true;
    case Verb::begin:
      return !is_in_batch && !command.round.is_batch() && written <= command.round.epoch;
    case Verb::seal:
      return is_in_batch;
    default:
      return false;
  }
}

/// Gives each unanswered order the answer that `happened` has a bit for. False if the rules do not
/// allow the answers in this sequence.
bool decide(Model model, std::vector<Order>& orders, unsigned happened) {
  if (orders.size() == 2 && orders[1].time.precedes(orders[0].time)) return false;
  for (Order& order : orders) {
    const bool happens = (happened & 1U) != 0;
    happened >>= 1U;
    const Verdict verdict = model.judge(order.command);
    if (order.answer == Answer::unknown) {
      order.answer = happens ? Answer::done : Answer::refused;
    } else if (happens != (order.answer == Answer::done) ||
               (!happens && verdict == Verdict::accepted && orders.size() > 1)) {
      return false;
    }
    if (happens && verdict == Verdict::refused) return false;
    if (happens) model.apply(order.command);
  }
  return true;
}

}  // namespace

void History::restart(Model state) {
  live_ = std::move(state);
  durable_ = live_;
  since_durable_.clear();
}

void History::append(Burst burst) {
  since_durable_.push_back(std::move(burst));
  const Burst& last = since_durable_.back();
  for (Burst& earlier : since_durable_) {
    for (Write& write : earlier.writes) {
      if (write.durable || !write.acknowledged) continue;
      write.durable =
          write.time.ended < last.flushed_at ||
          std::ranges::any_of(
              last.orders, [&](const Order& order) { return secures(live_, order, write); });
    }
  }
  play_burst(live_, last, Survival::acknowledged);

  const auto is_durable = [](const Burst& each) {
    return std::ranges::all_of(each.writes, &Write::durable);
  };
  const auto first_volatile = std::ranges::find_if_not(since_durable_, is_durable);
  if (first_volatile == since_durable_.end()) {
    restart(std::move(live_));
    return;
  }
  std::for_each(since_durable_.begin(), first_volatile,
                [&](const Burst& each) { play_burst(durable_, each, Survival::durable); });
  since_durable_.erase(since_durable_.begin(), first_volatile);
}

std::vector<Model> History::outcomes(const Burst& last) const {
  std::vector<Model> states;
  const std::size_t count = last.orders.size();
  for (std::size_t sequence = 0; sequence < std::max<std::size_t>(count, 1); ++sequence) {
    for (unsigned happened = 0; happened < 1U << count; ++happened) {
      Burst burst = last;
      if (sequence > 0) std::ranges::reverse(burst.orders);
      if (!decide(live_, burst.orders, happened)) continue;
      History story = *this;
      story.append(std::move(burst));
      for (const Burst& each : story.since_durable_) {
        play_burst(story.durable_, each, Survival::durable);
      }
      states.push_back(std::move(story.durable_));
    }
  }
  if (count == 1 && last.orders[0].answer == Answer::unknown) {
    if (const std::optional<Command> abort = live_.abort_before(last.orders[0].command)) {
      states.emplace_back(states.front()).apply(*abort);
    }
  }
  return states;
}

}  // namespace varve::sim
