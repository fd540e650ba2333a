// A store on a simulated machine, its clients, and the model that both are held to. A scenario
// strings these steps together. Each step throws a Violation if the store breaks a promise.
#pragma once

#include <list>

#include "tests/sim/model/history.h"
#include "tests/sim/run/tally.h"
#include "tests/sim/run/verifier.h"
#include "tests/sim/run/workload.h"

namespace varve::sim {

/// What a scenario is given.
struct Trial {
  std::uint64_t seed = 0;
  Tally& tally;
  bool verbose = false;
};

class Simulation {
 public:
  /// Formats and starts a store, on hardware and with a style that follow from the seed.
  explicit Simulation(const Trial& trial);
  Simulation(const Trial& trial, Hardware hardware, Style style);

  /// Random bursts. Ends early at a crash, or once a failure is excused.
  void work(std::uint64_t bursts);
  /// One random burst with `chore` beside it. Returns false if the chore's end was not heard.
  bool work_during(Chore chore);

  // Single calls. Their replies are judged like any others before they are returned.
  Result<> order(Command command);
  Result<> write(const Target& target, Range range, DataKind data_kind = DataKind::incompressible);
  Result<> zero(const Target& target, Range range);
  Result<> flush();
  /// Aborts the lease on a volume or shard, if it has one. That may remove the volume.
  void end_lease(const std::string& name);
  /// Removes the first volume, or ends the lease that stands in the way.
  void remove_one();

  /// Closes the store, by a crash if one is armed and comes first.
  void stop();
  /// After stop() or a crash: opens and starts the store. False if it crashed again on the way.
  bool start(const std::string& disk = kFirstDisk);
  /// After start(): finds the store in a state that its promises allow, and goes on from there.
  void resume();
  void restart(const std::string& disk = kFirstDisk);
  /// After stop() or a crash: looks at the store without starting it. The next resume() must find
  /// the same.
  void inspect(const std::string& disk = kFirstDisk);

  std::vector<FailedRead> verify();
  /// Of a store that has just resumed: a copy of this disk, by itself, shows the same.
  void verify_alone(const std::string& disk);
  void await_idle();
  /// Runs Store::check(), which must find nothing unless damage is excused.
  CheckReport check(bool repair = false);
  /// Removes every volume, and demands all the space back.
  void verify_no_leak();

  [[nodiscard]] Rig& rig() { return rig_; }
  [[nodiscard]] Random& random() { return rig_.random(); }
  [[nodiscard]] Store& store() { return rig_.store(); }
  [[nodiscard]] const Model& model() { return history_.live(); }
  [[nodiscard]] Tally& tally() { return tally_; }
  /// Whether the last burst was cut short with a command in flight.
  [[nodiscard]] bool was_in_command() const;

  AllowedFailures allowed;
  bool every_diff = false;

 private:
  [[nodiscard]] bool is_interrupted() const { return rig_.has_crashed() || allowed.failed; }
  [[nodiscard]] VerifyOptions checks() const { return {every_diff, allowed.damaged}; }
  void play(Plan& plan);
  void play_pair();
  void find_state();
  Result<> play_call(const Target& target, Call call);
  void conclude(Burst burst);
  void dismiss_clients(const Model& before, const Order& order);
  void count_replies(const Plan& plan);

  Tally& tally_;
  Rig rig_;
  Workload workload_;
  History history_;
  std::list<Client> clients_;
  std::uint64_t clock_ = 0;
  /// The burst that a crash or a failure cut short.
  Burst unfinished_;
  /// Those of its commands that must be given again before the state is known.
  std::vector<Command> retries_;
  /// False from start() until resume() has found out which state the store is in.
  bool is_resumed_ = true;
  std::uint64_t free_when_new_ = 0;
};

}  // namespace varve::sim
