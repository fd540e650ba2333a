// Compares a store with a model: its catalogue, and every export's bytes, holes and changes.
// Any difference is thrown as a Violation.
#pragma once

#include <vector>

#include "tests/sim/model/model.h"
#include "tests/sim/run/rig.h"

namespace varve::sim {

struct VerifyOptions {
  /// Compare each export with every snapshot, and not with just one of them.
  bool every_diff = false;
  /// Reads may fail. They still may not return wrong data.
  bool damaged = false;
};

/// A sector that gave an error.
struct FailedRead {
  ExportName name;
  Range range;
};

/// Narrows the model's choices to what it finds.
std::vector<FailedRead> verify_store(Rig& rig, Model& model, VerifyOptions checks);
/// Finds which of `candidates` the store is in, and returns it narrowed.
[[nodiscard]] Model identify_state(Rig& rig, std::vector<Model> candidates, VerifyOptions checks);
void verify_snapshot(Rig& rig, Model& model, const std::string& shard, Epoch epoch,
                     VerifyOptions checks);

/// Names, sizes, epochs, labels, settings, leases, holds and group commits.
void verify_catalogue(Store& store, const Model& model);
/// Of an idle store: the bytes that usage() counts are those that were written.
void verify_usage(Rig& rig, const Model& model);

void verify_allocation(Rig& rig, Disk& disk, const Layer& contents, const std::string& name);
/// Returns whether the store reported any change.
bool verify_changes(Rig& rig, Disk& disk, const Layer& contents, Epoch since, const Layer& before,
                    const std::string& name);

}  // namespace varve::sim
