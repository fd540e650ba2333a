#include "store/schedule/scheduler.h"

namespace varve {

Scheduler::Scheduler(Executor& executor, Store& store, PacingOptions options)
    : executor_(executor),
      store_(store),
      options_(std::move(options)),
      claims_(executor, [this](const std::string& shard) { clear_up_after_claim(shard); }),
      cancellations_(executor) {}

void Scheduler::clear_up_after_claim(const std::string& shard) {
  std::ignore = store_.rounds(shard).resume();
  // In turn, because a command of the holder may be waiting for its own.
  cancellations_.spawn(apply(shard, cancel_open_batch(shard)));
}

Task<Result<>> Scheduler::cancel_open_batch(std::string shard) {
  const Rounds rounds = store_.rounds(std::move(shard));
  const std::optional<Round> round = rounds.state().value_or(GroupState{}).round;
  if (!round || round->is_prepared) co_return Result<>();
  co_return co_await rounds.cancel(round->id);
}

std::shared_ptr<Pacer> Scheduler::pacer_of(const std::string& shard) {
  std::shared_ptr<Pacer>& pacer = pacers_[shard];
  if (!pacer) {
    pacer = std::make_shared<Pacer>(executor_, store_, options_, claims_, shard);
    if (timed_) pacer->start_timer();
  }
  return pacer;
}

void Scheduler::start_timers() {
  VARVE_ASSERT(pacers_.empty());
  timed_ = true;
  for (const std::string& name : store_.shard_names()) {
    const Result<ShardInfo> shard = store_.shard_summary(name);
    if (shard && shard->settings.get(kCommitEvery) != Duration{}) std::ignore = pacer_of(name);
    if (shard && shard->has_batch) clear_up_after_claim(name);
  }
}

Task<> Scheduler::stop() {
  timed_ = false;
  stopped_ = true;
  claims_.stop();
  co_await cancellations_.join();
  const auto pacers = pacers_;
  for (const auto& entry : pacers) co_await entry.second->stop();
}

Task<Result<CommitOutcome>> Scheduler::commit(std::string name, CommitOptions options,
                                              bool at_once) {
  const Result<ShardInfo> shard = store_.shard_summary(name);
  VARVE_CO_TRY(shard);
  const std::shared_ptr<Pacer> pacer = pacer_of(shard->name);
  const bool must_not_wait = at_once || stopped_;
  co_return co_await pacer->commit(std::move(options), must_not_wait);
}

Task<Result<>> Scheduler::apply(std::string name, Task<Result<>> command) {
  const Result<ShardInfo> shard = store_.shard_summary(name);
  if (!shard) co_return co_await command;  // It knows best what is wrong.
  const std::shared_ptr<Pacer> pacer = pacer_of(shard->name);
  Result<> result = co_await pacer->apply(std::move(command));
  const bool unshared = pacer.use_count() == 2;  // By this call and the map.
  if (unshared && pacer->is_obsolete()) pacers_.erase(shard->name);
  co_return result;
}

}  // namespace varve
