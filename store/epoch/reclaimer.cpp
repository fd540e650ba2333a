#include "store/epoch/reclaimer.h"

#include "store/epoch/inheritance.h"
#include "store/epoch/merge.h"
#include "store/epoch/versions.h"

namespace varve {
namespace {

bool is_step_due(const Volume& volume, const Step& step) {
  return step.epoch <= volume.shard->staging &&
         (step.kind != Step::Kind::write || step.layer.has_rows);
}

bool has_step_to_do(const Volume& volume) {
  return !volume.steps.empty() && is_step_due(volume, *volume.steps.front());
}

bool has_anything_to_do(const Volume& volume) {
  return has_step_to_do(volume) || !volume.sweeps.empty();
}

/// The next few marks of the dead table, from `from` through the death `last`.
std::vector<Key> dead_marks(Transaction& transaction, const Key& from, Epoch last) {
  const KeyRange range{from, dead_key(owner_in(from), last, kEndWindow)};
  return transaction.keys(range, kWindowsPerTransaction);
}

/// Opens and saves each window that the marks name, once, and gives `change` each mark's death.
template <typename Change>
void change_marked(Transaction& transaction, const Catalog& catalog, const Volume& volume,
                   const std::vector<Key>& marks, Change&& change) {
  std::map<WindowId, Window> windows;
  for (const Key& mark : marks) {
    const WindowId id{mark.minor};
    Window& window = windows.try_emplace(id, transaction, owner_in(mark), id).first->second;
    const auto row = window.rows().find(Epoch{mark.major});
    // A mark without its row would be met again for ever.
    if (row == window.rows().end() && window.row(Epoch{mark.major}).empty()) {
      transaction.reject(mark);
    }
    change(window, Epoch{mark.major});
  }
  for (auto& [id, window] : windows) prune_and_save(transaction, catalog, volume, window);
}

/// Deletes some rows of an owner. Returns true once it has none.
bool purge_rows(Transaction& transaction, OwnerId owner) {
  std::set<WindowId> ids;
  for (const IndexTable table : {IndexTable::head, IndexTable::history}) {
    if (!ids.empty()) break;
    for (const Key& key : transaction.keys(rows_of(table, owner), kWindowsPerTransaction)) {
      ids.insert(WindowId{key.major});
    }
  }
  for (const WindowId id : ids) {
    Window window(transaction, owner, id);
    window.head().clear();
    window.open_history_after(Epoch{});
    for (auto& [death, versions] : window.rows()) versions.current.clear();
    window.save();
  }
  const auto zeroed = transaction.keys(rows_of(IndexTable::zeroed, owner), kWindowsPerTransaction);
  for (const Key& key : zeroed) transaction.put(key, {});
  if (ids.empty()) transaction.put(sharing_key(owner), {});
  return ids.empty() && zeroed.empty();
}

/// Undoes the windows that have no history, of a volume that returns to its base. Gives the first
/// window that is left.
WindowId undo_heads(Transaction& transaction, const Volume& volume, WindowId from) {
  const OwnerId owner = owner_of(volume.id);
  const std::vector<Key> keys =
      transaction.keys(rows_of(IndexTable::head, owner, raw(from)), kWindowsPerTransaction);
  for (const Key& key : keys) {
    Window window(transaction, owner, WindowId{key.major});
    undo_versions(window, volume, Epoch{});
    window.save();
  }
  return keys.empty() ? kEndWindow : next(WindowId{keys.back().major});
}

/// Returns true once it is done. `next_window` is the step's, and only a base needs it.
bool undo_rows(Transaction& transaction, const Catalog& catalog, const Volume& volume, Epoch target,
               WindowId& next_window) {
  const OwnerId owner = owner_of(volume.id);
  const bool is_to_start = target < volume.created;
  if (is_to_start && !volume.has_base) return purge_rows(transaction, owner);
  if (is_to_start) target = Epoch{};
  const auto marks = dead_marks(transaction, dead_key(owner, next(target), WindowId{}), kMaxEpoch);
  change_marked(transaction, catalog, volume, marks,
                [&](Window& window, Epoch) { undo_versions(window, volume, target); });
  if (!is_to_start) return marks.size() < kWindowsPerTransaction;
  if (marks.empty()) next_window = undo_heads(transaction, volume, next_window);
  return next_window == kEndWindow;
}

/// Returns the marks that it dealt with.
std::vector<Key> revert_rows(Transaction& transaction, const Catalog& catalog, const Volume& volume,
                             const Step& step) {
  Resolver resolver(transaction, catalog);
  const Key from = dead_key(owner_of(volume.id), step.next_death, step.next_window);
  std::vector<Key> marks = dead_marks(transaction, from, Epoch{raw(step.epoch) - 1});
  change_marked(transaction, catalog, volume, marks, [&](Window& window, Epoch) {
    revert_versions(window, volume, step,
                    resolver.versions_at({&volume, step.target}, window.id()));
  });
  return marks;
}

}  // namespace

bool Reclaimer::has_work() const {
  return !catalog_.garbage.empty() || std::ranges::any_of(catalog_.busy, [&](VolumeId id) {
    return has_anything_to_do(catalog_.volumes.at(id));
  });
}

bool Reclaimer::waits_for_checkpoint() const {
  return std::ranges::any_of(catalog_.busy, [&](VolumeId id) {
    const Volume& volume = catalog_.volumes.at(id);
    const auto is_due = [&](const auto& step) { return is_step_due(volume, *step); };
    return !has_step_to_do(volume) && std::ranges::any_of(volume.steps, is_due);
  });
}

void Reclaimer::drop_empty_layers() {
  std::erase_if(catalog_.busy, [&](VolumeId id) {
    Volume& volume = catalog_.volumes.at(id);
    std::erase_if(volume.steps, [](const std::shared_ptr<Step>& step) {
      return step->kind == Step::Kind::write && step->layer.empty();
    });
    return volume.steps.empty() && volume.sweeps.empty();
  });
}

Task<Result<>> Reclaimer::advance_step(Volume& volume) {
  const std::shared_ptr<Step> step = volume.steps.front();
  bool is_done = false;
  std::vector<Key> marks;
  WindowId next_window{};
  const auto attempt = [&](Transaction& transaction) {
    next_window = step->next_window;
    // An abort may have taken the step away while pages were loading.
    if (volume.steps.empty() || volume.steps.front() != step) return;
    if (step->kind == Step::Kind::write) {
      is_done = flatten_rows(transaction, catalog_, volume, *step);
    } else if (step->kind == Step::Kind::undo) {
      is_done = undo_rows(transaction, catalog_, volume, step->target, next_window);
    } else {
      marks = revert_rows(transaction, catalog_, volume, *step);
      is_done = marks.size() < kWindowsPerTransaction;
    }
  };
  VARVE_CO_TRY(co_await index_.run(attempt));
  if (volume.steps.empty() || volume.steps.front() != step) co_return Result<>();
  step->next_window = next_window;
  if (!marks.empty()) {
    step->next_death = Epoch{marks.back().major};
    step->next_window = next(WindowId{marks.back().minor});
  }
  if (is_done) step->layer.has_rows = false;
  if (is_done && step->layer.empty()) volume.steps.pop_front();
  if (is_done && step->kind != Step::Kind::write) {
    catalog_.recyclable.insert(volume.shard->id);
    catalog_.recycle_origin_of(volume);
  }
  co_return Result<>();
}

Task<Result<>> Reclaimer::advance_sweep(Volume& volume) {
  Sweep& sweep = volume.sweeps.front();
  std::vector<Key> marks;
  const auto attempt = [&](Transaction& transaction) {
    const Key from = dead_key(owner_of(volume.id), sweep.next_death, sweep.next_window);
    marks = dead_marks(transaction, from, sweep.last_death);
    change_marked(transaction, catalog_, volume, marks,
                  [&](Window& window, Epoch death) { sweep_versions(window, volume, death); });
  };
  VARVE_CO_TRY(co_await index_.run(attempt));
  if (marks.size() < kWindowsPerTransaction) {
    volume.sweeps.pop_front();
  } else {
    sweep.next_death = Epoch{marks.back().major};
    sweep.next_window = next(WindowId{marks.back().minor});
  }
  co_return Result<>();
}

Task<Result<>> Reclaimer::advance_garbage() {
  bool is_done = false;
  const auto attempt = [&](Transaction& transaction) {
    is_done = purge_rows(transaction, catalog_.garbage.front().owner);
  };
  VARVE_CO_TRY(co_await index_.run(attempt));
  if (is_done) catalog_.garbage.pop_front();
  co_return Result<>();
}

Task<Result<>> Reclaimer::advance() {
  const auto is_due = [&](VolumeId id) { return has_anything_to_do(catalog_.volumes.at(id)); };
  const std::set<VolumeId>& busy = catalog_.busy;
  auto due = std::find_if(busy.upper_bound(last_served_), busy.end(), is_due);
  if (due == busy.end()) due = std::ranges::find_if(busy, is_due);

  ++turns_;
  if (!catalog_.garbage.empty() && (due == busy.end() || turns_ % 3 == 0)) return advance_garbage();
  VARVE_ASSERT(due != busy.end());
  last_served_ = *due;
  Volume& volume = catalog_.volumes.at(*due);
  const bool sweeps_now = !volume.sweeps.empty() && (!has_step_to_do(volume) || turns_ % 2 == 0);
  return sweeps_now ? advance_sweep(volume) : advance_step(volume);
}

}  // namespace varve
