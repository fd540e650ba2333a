// Makes up what clients and administrators do. Each seed gets a style of its own, with some kinds
// of call left out and others frequent, which reaches corners that an even mix does not.
#pragma once

#include <array>
#include <list>

#include "tests/sim/run/plan.h"

namespace varve::sim {

struct Style {
  std::uint64_t max_write_bytes = 64 * kKiB;
  std::uint64_t max_calls_per_lane = 8;
  /// How much of a volume is written to.
  std::uint64_t busy_bytes = 512 * kKiB;
  std::uint64_t incompressible_percent = 50;
  std::uint64_t flush_percent = 5;
  bool flushes_each_write = false;
  std::uint64_t zero_percent = 10;
  std::uint64_t future_percent = 30;
  std::uint64_t command_percent = 40;
  /// The share of reads and writes that go as bundles.
  std::uint64_t bundle_percent = 0;
  /// How often a burst gives way to the commands that lease a shard.
  std::uint64_t lease_percent = 0;
  std::size_t max_volumes = 3;
  std::size_t max_snapshots = 5;
  std::array<std::uint64_t, kVerbs> verb_weights{};

  [[nodiscard]] static Style pick(Random& random);
};

/// Mostly one that the rules accept. When `is_full`, it leans to those that free space.
[[nodiscard]] Command pick_command(const Model& model, const Style& style, bool is_full,
                                   Random& random);

/// What carries the shard's lease or group commit on, if it has one; but not every time.
[[nodiscard]] std::optional<Verb> pick_next_step(const Model::Shard& shard, Random& random);
void fill_in_lease_step(Command& command, const Model::Shard& shard, Random& random);
void fill_in_group_step(Command& command, const Model::Shard& shard, Random& random);
/// For a note or a resume_token.
[[nodiscard]] std::string pick_text(Random& random);

class Workload {
 public:
  Workload(Rig& rig, Style style) : rig_(rig), style_(style) {}

  /// Connects and disconnects clients, and plans their next burst.
  [[nodiscard]] Plan plan_burst(const Model& model, std::list<Client>& clients);
  /// Two commands at once, for a store without clients.
  [[nodiscard]] Plan plan_pair(const Model& model);
  /// Now and then, the commands that make a shard fit to be leased, and lease it. Otherwise none.
  [[nodiscard]] std::vector<Command> plan_lease(const Model& model);
  [[nodiscard]] Source fresh_data(std::uint64_t offset, DataKind data_kind);
  [[nodiscard]] Source fresh_hole() { return Source::hole(writes_++); }

  [[nodiscard]] bool is_full() const;

 private:
  void shuffle_clients(const Model& model, std::list<Client>& clients);
  void connect_one(const Model& model, std::list<Client>& clients);
  [[nodiscard]] Call pick_call(Client& client);
  [[nodiscard]] Call pick_bundle(Client& client, Range range);
  [[nodiscard]] DataKind pick_data_kind();
  [[nodiscard]] Range pick_range(std::uint64_t size, std::uint64_t max_length);
  void add_chore(const Model& model, Plan& plan);
  void add_command(const Model& model, std::list<Client>& clients, Plan& plan);

  Rig& rig_;
  Style style_;
  std::uint64_t writes_ = 0;
};

}  // namespace varve::sim
