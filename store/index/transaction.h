// One attempt to read rows of the index and, perhaps, to change some, all at one instant.
//
// An attempt never waits. Where a page is not in memory, reads find nothing and the attempt is
// marked incomplete; Index loads the pages and runs it again. So the code that uses a Transaction
// must be repeatable, and may trust its results only once the attempt is complete. Changes take
// effect together, at the end, and reads do not see them before.
#pragma once

#include <map>
#include <optional>
#include <vector>

#include "iouring/result.h"
#include "store/format/extent.h"
#include "store/index/tree.h"

namespace varve {

/// A row of the ledger. Differences wrap around.
struct Tally {
  std::uint64_t logical_bytes = 0;
  std::uint64_t stored_bytes = 0;
  /// The part of `stored_bytes` that another version holds too.
  std::uint64_t shared_bytes = 0;

  bool operator==(const Tally&) const = default;
  Tally& operator+=(const Tally& more);
  void add(const Extent& extent, std::int64_t sign);
};

struct LedgerChange {
  Key key;
  Tally difference;
  /// The row as it is now.
  Tally value;
};

[[nodiscard]] std::optional<Tally> decode_tally(Bytes row);

struct Row {
  Key key;
  Blob value;
};

class Transaction {
 public:
  explicit Transaction(Tree& tree) : tree_(tree) {}

  /// Empty if there is no such row.
  [[nodiscard]] Blob get(const Key& key);
  [[nodiscard]] Extents get_extents(const Key& key) { return extents_in(key, get(key)); }
  [[nodiscard]] Extents extents_in(const Key& key, Bytes row);
  [[nodiscard]] std::optional<Key> first_key(const KeyRange& range);
  [[nodiscard]] std::vector<Key> keys(const KeyRange& range, std::size_t most);
  [[nodiscard]] std::vector<Row> rows(const KeyRange& range, std::size_t most);

  /// An empty value removes the row. A row may be put once in a transaction.
  void put(const Key& key, Blob value);
  /// Adds an extent to the ledger or, with sign -1, takes it off.
  void tally(OwnerId owner, Epoch death, const Extent& extent, std::int64_t sign);
  /// The same for the row of sharing_key().
  [[nodiscard]] Tally& sharing_tally(OwnerId owner) { return tallies_[sharing_key(owner)]; }
  void charge(DeviceOffset at, std::int64_t bytes) { charges_.emplace_back(at, bytes); }

  /// Ends the attempt with an error: a row passed its checksum, but makes no sense.
  void reject(const Key& key) { rejected_ = key; }

  [[nodiscard]] bool is_complete() const { return missing_.empty(); }
  [[nodiscard]] std::vector<MissingPage>& missing() { return missing_; }
  /// Makes the changes if the attempt is complete, which it may turn out not to be.
  [[nodiscard]] Result<> finish(Segments& segments);
  /// Only after that has made them.
  [[nodiscard]] const std::vector<LedgerChange>& ledger_changes() const { return ledger_changes_; }

 private:
  struct Put {
    Key key;
    Bytes value;
  };

  Tree& tree_;
  std::vector<MissingPage> missing_;
  std::optional<Key> rejected_;
  std::vector<Blob> values_;
  std::vector<Put> puts_;
  std::map<Key, Tally> tallies_;
  std::vector<LedgerChange> ledger_changes_;
  std::vector<std::pair<DeviceOffset, std::int64_t>> charges_;
};

}  // namespace varve
