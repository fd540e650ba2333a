// What the model's files share: the rules of leases and of group commits, and the steps that they
// have in common with the other commands.
#pragma once

#include "tests/sim/model/model.h"

namespace varve::sim {

[[nodiscard]] inline Verdict accept_if(bool condition) {
  return condition ? Verdict::accepted : Verdict::refused;
}

/// Whether the shard is free of intent logs up to `last`.
[[nodiscard]] Verdict judge_no_logs(const Model& model, const std::string& shard, Epoch last);

void add_volume(Model& model, const std::string& name, Model::Volume volume);
void remove_volume(Model& model, const std::string& name);
/// The clone that the command makes, without its shard and its settings.
[[nodiscard]] Model::Volume make_clone(Model& model, const Command& command);
/// Gives staging the contents of a snapshot, or of the HCE.
void return_to(Model& model, const std::string& shard_name, std::optional<Epoch> epoch);
/// Takes the label from any snapshot that has it.
void give_label(Model::Shard& shard, Epoch epoch, const std::string& label);
void resize_volume(Model::Volume& volume, std::uint64_t size);
/// Ends the open epochs up to `epoch`, whose contents become `Shard::closed`.
void close_epochs(Model& model, const std::string& shard, Epoch epoch);
/// Deletes the intent logs of the epochs from `first` to `last`.
void delete_logs(Model& model, const std::string& shard, Epoch first, Epoch last);
/// Closes `epoch` if it is open, and makes it the HCE.
void commit_epoch(Model& model, const std::string& shard, Epoch epoch);

/// For the verbs from rename to configure.
[[nodiscard]] Verdict judge_admin_command(const Model& model, const Command& command);
void apply_admin_command(Model& model, const Command& command);

[[nodiscard]] Verdict judge_lease_command(const Model& model, const Command& command);
/// True for a command that only the holder of a lease may give.
[[nodiscard]] bool is_barred_by_lease(const Model& model, const Command& command);
void apply_lease_command(Model& model, const Command& command);
/// After an abort: removes the volumes that were made under the lease, and maybe the shard.
void abandon_lease(Model& model, const std::string& shard);

[[nodiscard]] Verdict judge_group_command(const Model& model, const Command& command);
/// True for a command that would keep a prepared round from being committed.
[[nodiscard]] bool is_barred_by_round(const Model& model, const Command& command);
/// True if aborting `epoch`, and all after it, ends the shard's round.
[[nodiscard]] bool abort_ends_round(const Model::Shard& shard, std::optional<Epoch> epoch);
/// True if committing the round would discard a write to the target.
[[nodiscard]] bool is_discarded_by(const Round& round, const Model::Shard& shard,
                                   const Target& target);
void apply_group_command(Model& model, const Command& command);
void cancel_round(Model& model, const std::string& shard);

}  // namespace varve::sim
