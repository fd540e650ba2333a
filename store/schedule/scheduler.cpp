#include "store/schedule/scheduler.h"

namespace varve {

Scheduler::Scheduler(Executor& executor, Store& store, PacingOptions options)
    : executor_(executor), store_(store), options_(std::move(options)) {}

std::shared_ptr<Pacer> Scheduler::pacer_of(const std::string& shard) {
  std::shared_ptr<Pacer>& pacer = pacers_[shard];
  if (!pacer) {
    pacer = std::make_shared<Pacer>(executor_, store_, options_, shard);
    if (timed_) pacer->start_timer();
  }
  return pacer;
}

void Scheduler::start_timers() {
  VARVE_ASSERT(pacers_.empty());
  timed_ = true;
  for (const std::string& name : store_.shard_names()) {
    const Result<ShardInfo> shard = store_.shard(name);
    if (shard && shard->schedule.commit_every != Duration{}) std::ignore = pacer_of(name);
  }
}

Task<> Scheduler::stop() {
  timed_ = false;
  stopped_ = true;
  const auto pacers = pacers_;
  for (const auto& entry : pacers) co_await entry.second->stop();
}

Task<Result<CommitOutcome>> Scheduler::commit(std::string name, CommitOptions options,
                                              bool at_once) {
  const Result<ShardInfo> shard = store_.shard(name);
  VARVE_CO_TRY(shard);
  const std::shared_ptr<Pacer> pacer = pacer_of(shard->name);
  const bool must_not_wait = at_once || stopped_;
  co_return co_await pacer->commit(std::move(options), must_not_wait);
}

Task<Result<>> Scheduler::apply(std::string name, Task<Result<>> command) {
  const Result<ShardInfo> shard = store_.shard(name);
  if (!shard) co_return co_await command;  // It knows best what is wrong.
  const std::shared_ptr<Pacer> pacer = pacer_of(shard->name);
  Result<> result = co_await pacer->apply(std::move(command));
  const bool unshared = pacer.use_count() == 2;  // By this call and the map.
  if (unshared && pacer->is_obsolete()) pacers_.erase(shard->name);
  co_return result;
}

}  // namespace varve
