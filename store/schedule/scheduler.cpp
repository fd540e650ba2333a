#include "store/schedule/scheduler.h"

namespace varve {

Scheduler::Scheduler(Executor& executor, Store& store, PacingOptions options)
    : executor_(executor),
      store_(store),
      options_(std::move(options)),
      claims_(executor,
              [this](const std::string& shard, ClaimId claim) {
                store_.rounds(shard).end_grants(claim);
                clear_up_after_claim(shard);
              }),
      cancellations_(executor),
      scrubs_(executor, store, [this](Severity severity, const std::string& line) {
        if (options_.report) options_.report(severity, line);
      }) {}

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

std::shared_ptr<Pacer> Scheduler::pacer_of(ShardId shard) {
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
    if (shard && shard->settings.get(kCommitEvery) != Duration{}) std::ignore = pacer_of(shard->id);
    if (shard && shard->has_batch) clear_up_after_claim(name);
  }
  scrubs_.start();
}

Task<> Scheduler::stop() {
  timed_ = false;
  stopped_ = true;
  claims_.stop();
  co_await scrubs_.stop();
  co_await cancellations_.join();
  const auto pacers = pacers_;
  for (const auto& entry : pacers) co_await entry.second->stop();
}

Task<Result<CommitOutcome>> Scheduler::commit(std::string name, CommitOptions options, bool at_once,
                                              Actor actor) {
  const Result<ShardInfo> shard = store_.shard_summary(name);
  VARVE_CO_TRY(shard);
  const std::shared_ptr<Pacer> pacer = pacer_of(shard->id);
  const bool must_not_wait = at_once || stopped_;
  co_return co_await pacer->commit(std::move(options), must_not_wait, std::move(actor));
}

Task<Result<>> Scheduler::apply(std::string name, Task<Result<>> command, Thinning thinning) {
  const Result<ShardInfo> shard = store_.shard_summary(name);
  if (!shard) co_return co_await command;  // It knows best what is wrong.
  const std::shared_ptr<Pacer> pacer = pacer_of(shard->id);
  Result<> result = co_await pacer->apply(std::move(command), thinning);
  const bool unshared = pacer.use_count() == 2;  // By this call and the map.
  if (unshared && pacer->is_obsolete()) pacers_.erase(shard->id);
  // A reset makes a new shard of that name.
  const Result<ShardInfo> heir = store_.shard_summary(name);
  if (heir && heir->id != shard->id && !stopped_) std::ignore = pacer_of(heir->id);
  co_return result;
}

Task<Result<>> Scheduler::configure(Task<Result<>> command) {
  Result<> result = co_await command;
  scrubs_.look_again();
  co_return result;
}

}  // namespace varve
