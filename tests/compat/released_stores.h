// Has a release's own program write stores in each state that an upgrade may find them in.
//
// Every maker leaves its stores without a server, and untouched by today's program. A test can go
// on with the files themselves, or load them into a simulated disk.
#pragma once

#include <map>
#include <memory>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

#include "tests/support/site.h"

namespace varve::test {

/// All that a store shows its users.
struct StoreView {
  /// The bytes of each volume, snapshot and intent log, by the name of its export.
  std::map<std::string, std::string> exports;
  /// What `stat` prints for each volume, and under "" for the store.
  std::map<std::string, nlohmann::json> stats;
};

/// Needs the site's server.
[[nodiscard]] StoreView view_of(const Site& site);

struct ReleasedStore {
  std::unique_ptr<Site> site;
  /// What the release itself shows of it.
  StoreView view;
  /// The path of the other half, if there is one.
  std::string mirror;
};

// In these three, the shard "db" has the volumes "disk" and "log", the snapshots 1 ("first"), 3 and
// 4, uncommitted writes, an intent log for epoch 9, and a schedule. "twin" is a clone of disk@1,
// and "twin2" is a clone of that clone.

[[nodiscard]] ReleasedStore make_clean_store(const std::string& program);
/// Its server was killed, so the commands and the flushed writes must be replayed from the log.
[[nodiscard]] ReleasedStore make_crashed_store(const std::string& program);
[[nodiscard]] ReleasedStore make_mirrored_store(const std::string& program);

/// Has 16 MiB, and refuses writes to its volume "disk" of that size, which has a snapshot.
[[nodiscard]] ReleasedStore make_full_store(const std::string& program);

struct InterruptedSend {
  ReleasedStore source;
  /// Has epoch 1 of the shard "db" and a part of epoch 2, and room for the rest.
  ReleasedStore destination;
};

/// Epoch 2 adds a volume, removes one, and writes 24 MiB to "disk".
[[nodiscard]] InterruptedSend make_interrupted_send(const std::string& program);

/// Two members with a volume "disk", which starts with "one." in epoch 1 and with "two." in
/// epoch 2. The first member has committed epoch 2, and the second has only prepared it.
[[nodiscard]] std::vector<ReleasedStore> make_unfinished_group_commit(const std::string& program);

}  // namespace varve::test
