// The versions of one window, opened for change. Saving keeps everything that is derived from them
// right: the dead table, the ledger, the segments' live bytes and the marks of sharing.
#pragma once

#include <map>

#include "store/index/transaction.h"

namespace varve {

class Window {
 public:
  struct Versions {
    Extents stored;
    Extents current;
  };

  /// A transaction may open each window once.
  Window(Transaction& transaction, OwnerId owner, WindowId id)
      : transaction_(transaction), owner_(owner), id_(id) {}

  [[nodiscard]] WindowId id() const { return id_; }

  /// The extents with this death, read on first use.
  [[nodiscard]] Extents& row(Epoch death);
  [[nodiscard]] Extents& head() { return row(kForever); }
  /// Reads every history row that died after `epoch`.
  void open_history_after(Epoch epoch);
  /// The rows that have been opened, by death.
  [[nodiscard]] std::map<Epoch, Versions>& rows() { return rows_; }

  void save();

  /// What the stored extents that are marked as shared cost together, by chunk: each byte once.
  [[nodiscard]] std::vector<Extent> shared_charges() const;

 private:
  void mark_sharing();
  void save_row(Epoch death, const Versions& versions);

  Transaction& transaction_;
  OwnerId owner_;
  WindowId id_;
  std::map<Epoch, Versions> rows_;
};

/// The bytes of chunks that any of the extents holds, each once, in as few extents as can be.
[[nodiscard]] std::vector<Extent> union_by_chunk(std::vector<Extent> extents);

}  // namespace varve
