#include "store/check/check.h"
#include "store/engine/lifecycle.h"
#include "store/index/window.h"

namespace varve {
namespace {

constexpr std::size_t kAuditMemoryBytes = 4 * kMiB;

/// A number that stands for a key. Sums of these compare two tables without holding either.
std::uint64_t fingerprint(const Key& key) {
  return raw(checksum_of(std::as_bytes(std::span(&key, 1)))) | 1U;
}

std::uint64_t fingerprint(const Key& key, const Tally& tally) {
  const auto weight = [&](std::uint64_t part) {
    return fingerprint({key.space, key.major, key.minor, part});
  };
  return (weight(0) * tally.logical_bytes) + (weight(1) * tally.stored_bytes) +
         (weight(2) * tally.shared_bytes);
}

/// One checkpoint, opened apart from the running store.
class Audit {
 public:
  Audit(Engine& engine, Findings& findings)
      : engine_(engine),
        findings_(findings),
        guard_(engine.segments),
        checkpoint_(engine.media.superblock().checkpoint),
        segments_(engine.executor, engine.media.geometry()),
        index_(engine.executor, engine.media, engine.verifier, segments_, checkpoint_.root,
               kAuditMemoryBytes),
        counted_(segments_.table().size()) {}

  Task<Result<>> run() {
    const KeyRange everything{Key{}, {kMaxField, kMaxField, kMaxField, kMaxField}};
    VARVE_CO_TRY(co_await check_page(checkpoint_.root, everything));
    // Sums cannot come out right over an index with a hole in it.
    if (has_lost_pages_) co_return Result<>();
    const Result<> recounted = co_await recount();
    if (!recounted) findings_.add({.what = recounted.error().message});
    co_return Result<>();
  }

 private:
  /// No segment is reused during the audit, so it must not rest while writers wait for one.
  Task<> pace() {
    if (!engine_.admission.has_waiters()) co_await findings_.pace();
  }

  void count(const Extent& extent) {
    count(extent.chunk.address, static_cast<std::uint64_t>(extent.weight()));
  }

  void count(DeviceOffset at, std::uint64_t bytes) {
    const Geometry& geometry = segments_.geometry();
    if (!geometry.contains(at)) {
      findings_.add(
          {.what = fmt::format("the index points outside the store, to byte {}", raw(at))});
      return;
    }
    counted_[raw(geometry.segment_at(at))] += static_cast<std::uint32_t>(bytes);
  }

  /// Names what the rows of a lost page belonged to.
  void report_lost_rows(const KeyRange& keys, const std::string& what) {
    has_lost_pages_ = true;
    findings_.add({.what = what});
    for (const auto& [id, volume] : engine_.catalog.volumes) {
      for (const IndexTable table : {IndexTable::head, IndexTable::history}) {
        const KeyRange rows = rows_of(table, owner_of(id));
        if (keys.last < rows.first || keys.first > rows.last) continue;
        const auto offset = [](std::uint64_t window) {
          return range_of(std::min(WindowId{window}, kEndWindow)).offset;
        };
        const Range range = between(offset(std::max(keys.first, rows.first).major),
                                    offset(std::min(keys.last, rows.last).major) + kWindowBytes);
        std::optional<Damage> damage =
            locate(engine_.catalog, owner_of(id), intersection(range, {0, volume.size()}), Epoch{},
                   table == IndexTable::head ? kForever : volume.shard->staging);
        if (!damage) continue;
        damage->what = "the index of this range is damaged";
        findings_.add(std::move(*damage));
      }
    }
  }

  Task<Result<>> check_page(PageRef ref, KeyRange keys) {
    const auto verdict = co_await engine_.verifier.examine(stored_at(ref), findings_.repairs());
    count(ref.address, 2 * kPageBytes);
    VARVE_CO_TRY(findings_.advance(2 * kPageBytes));
    co_await pace();
    const std::string thing = fmt::format("the index page at byte {}", raw(ref.address));
    const std::optional<Page> page = verdict.bytes ? decode_page(*verdict.bytes) : std::nullopt;
    if (!page || page->keys.front() < keys.first || page->keys.back() > keys.last) {
      report_lost_rows(keys, thing + " is damaged, and has no sound replica");
      co_return Result<>();
    }
    findings_.add({}, thing, verdict);
    for (std::size_t i = 0; i < page->children.size(); ++i) {
      const KeyRange below{page->keys[i],
                           i + 1 < page->keys.size() ? page->keys[i + 1] : keys.last};
      VARVE_CO_TRY(co_await check_page(page->children[i].stored, below));
    }
    co_return Result<>();
  }

  [[nodiscard]] bool is_leaked(OwnerId owner, const Extent& extent, Epoch death) const {
    if (!owners_.contains(owner)) return true;
    const Volume* volume = catalog_.find(VolumeId{raw(owner)});
    if (death == kForever || volume == nullptr || volume->is_pinned(extent.birth, death)) {
      return false;
    }
    const auto will_undo = [](const auto& step) { return step->kind == Step::Kind::undo; };
    return volume->sweeps.empty() && std::ranges::none_of(volume->steps, will_undo);
  }

  Result<> add_versions(const Row& row) {
    const OwnerId owner = owner_in(row.key);
    const WindowId window{row.key.major};
    const Epoch death = death_in(row.key);
    const std::optional<Extents> extents = decode_row(window, row.value);
    if (!extents) return fail(Errc::corrupt, "a row of the index is malformed");
    if (death != kForever) marks_ += fingerprint(dead_key(owner, death, window));
    for (const Extent& extent : *extents) {
      Tally tally;
      tally.add(extent, +1);
      ledger_ +=
          fingerprint(key_in(IndexTable::ledger, owner, raw(death), raw(extent.birth)), tally);
      if (is_leaked(owner, extent, death)) ++leaked_;
      if (extent.is_data() && !extent.shared) count(extent);
    }
    if (std::ranges::any_of(*extents, &Extent::shared)) sharing_.emplace_back(row.key);
    return {};
  }

  /// Shared bytes count once for their window, when its first row that has any comes up.
  Task<Result<>> count_shared() {
    for (const Key& key : std::exchange(sharing_, {})) {
      std::vector<Extent> charges;
      const auto look = [&](Transaction& transaction) {
        Window window(transaction, owner_in(key), WindowId{key.major});
        std::ignore = window.head();
        window.open_history_after(Epoch{});
        const auto first = std::ranges::find_if(window.rows(), [](const auto& entry) {
          return std::ranges::any_of(entry.second.stored, &Extent::shared);
        });
        const bool is_first = first != window.rows().end() && first->first == death_in(key);
        charges = is_first ? window.shared_charges() : std::vector<Extent>();
      };
      VARVE_CO_TRY(co_await index_.run(look));
      for (const Extent& part : charges) count(part);
    }
    co_return Result<>();
  }

  Result<> add_row(const Row& row) {
    const IndexTable table = table_in(row.key);
    if (table == IndexTable::head || table == IndexTable::history) return add_versions(row);
    if (table == IndexTable::dead) marks_ -= fingerprint(row.key);
    if (table == IndexTable::zeroed && !owners_.contains(owner_in(row.key))) ++leaked_;
    if (table == IndexTable::ledger && row.key != sharing_key(owner_in(row.key))) {
      ledger_ -= fingerprint(row.key, decode_tally(row.value).value_or(Tally{}));
    }
    return {};
  }

  Task<Result<>> recount() {
    VARVE_CO_TRY(co_await load_segments(index_, checkpoint_, segments_));
    VARVE_CO_TRY(co_await load_catalog(index_, catalog_));
    for (const Garbage& garbage : catalog_.garbage) owners_.insert(garbage.owner);
    for (const auto& [id, volume] : catalog_.volumes) {
      owners_.insert(owner_of(id));
      for (const std::shared_ptr<Step>& step : volume.steps) owners_.insert(step->layer.id);
    }

    KeyRange rest{whole(IndexTable::ledger).first, whole(IndexTable::zeroed).last};
    std::vector<Row> rows;
    const auto fetch = [&](Transaction& transaction) { rows = transaction.rows(rest, 1024); };
    while (true) {
      VARVE_CO_TRY(co_await index_.run(fetch));
      if (rows.empty()) break;
      for (const Row& row : rows) VARVE_CO_TRY(add_row(row));
      VARVE_CO_TRY(co_await count_shared());
      rest.first = after(rows.back().key);
      co_await engine_.executor.yield();
      co_await pace();
    }
    compare();
    co_return Result<>();
  }

  void compare() {
    for (std::size_t i = 0; i < counted_.size(); ++i) {
      const std::uint32_t recorded = segments_.table()[i].live_bytes;
      if (counted_[i] == recorded) continue;
      findings_.add({.what = fmt::format("accounting: segment {} holds {} live bytes, not {}", i,
                                         counted_[i], recorded)});
    }
    if (ledger_ != 0) findings_.add({.what = "accounting: the ledger does not match the index"});
    if (marks_ != 0) {
      findings_.add({.what = "accounting: the dead table does not match the history"});
    }
    if (leaked_ != 0) {
      findings_.add(
          {.what = fmt::format("accounting: {} versions are kept that nothing needs", leaked_)});
    }
  }

  Engine& engine_;
  Findings& findings_;
  Segments::ReadGuard guard_;
  Checkpoint checkpoint_;
  Segments segments_;
  Index index_;
  Catalog catalog_;
  std::set<OwnerId> owners_;
  std::vector<std::uint32_t> counted_;
  std::vector<Key> sharing_;
  /// Both come back to zero when the derived table matches the versions.
  std::uint64_t ledger_ = 0;
  std::uint64_t marks_ = 0;
  std::uint64_t leaked_ = 0;
  bool has_lost_pages_ = false;
};

}  // namespace

Task<Result<>> check_index(Engine& engine, Findings& findings) {
  Audit audit(engine, findings);
  co_return co_await audit.run();
}

}  // namespace varve
