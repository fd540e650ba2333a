#include "store/epoch/journal.h"

#include "store/api/limits.h"

namespace varve {
namespace {

/// A small store keeps one entry for this many of its bytes.
constexpr std::uint64_t kStoreBytesPerEntry = 4 * kKiB;
/// What even a full store keeps.
constexpr std::uint64_t kLeastEntries = 16;

OwnerId ring_of(bool is_routine) { return OwnerId{is_routine ? 1U : 0U}; }

void journal_entry_fields(Fields& f, JournalEntry& entry) {
  f.number(1, entry.number);
  f.time(2, entry.time);
  f.text(3, entry.actor.user, kMaxUserBytes);
  f.number(4, entry.actor.is_routine);
  f.text(5, entry.command, 2 * kMaxNoteBytes);
  f.number(6, entry.shard);
  f.number(7, entry.volume);
  f.records(8, entry.names,
            [](Fields& record, std::string& name) { record.text(1, name, kMaxNameBytes); });
}

std::uint64_t capacity_of(OwnerId ring, std::uint64_t store_bytes) {
  const std::uint64_t entries = std::min(kJournalEntries, store_bytes / kStoreBytesPerEntry);
  return ring == ring_of(true) ? entries * kRoutineJournalEntries / kJournalEntries : entries;
}

/// Puts the newest row of its ring, and deletes the oldest if there is no room for one more.
void put_and_trim(Transaction& transaction, const Key& key, const Blob& row,
                  std::uint64_t capacity) {
  const std::optional<Key> oldest =
      transaction.first_key(rows_of(IndexTable::journal, owner_in(key)));
  if (oldest && *oldest < key && key.major - oldest->major >= capacity)
    transaction.put(*oldest, {});
  transaction.put(key, row);
}

}  // namespace

std::optional<JournalEntry> decode_journal_entry(Bytes row) {
  Decoder in(row);
  JournalEntry entry;
  if (decode_fields(in, entry, journal_entry_fields) != Decoded::sound) return std::nullopt;
  return entry;
}

void add_to_journal(Catalog& catalog, const Command& command) {
  if (command.actor.user.empty()) return;
  JournalEntry entry = journal_entry_for(catalog, command);
  entry.number = catalog.journal_counts[0] + catalog.journal_counts[1];
  const OwnerId ring = ring_of(entry.actor.is_routine);
  Blob row;
  Encoder out(row);
  encode_fields(out, entry, journal_entry_fields);
  catalog.recent_journal.emplace_back(
      key_in(IndexTable::journal, ring, catalog.journal_counts.at(raw(ring))++), std::move(row));
}

Task<Result<>> save_journal(Catalog& catalog, Index& index, std::size_t count,
                            std::uint64_t store_bytes, bool may_grow) {
  for (; count > 0; --count) {
    const auto put = [&](Transaction& transaction) {
      const auto& [key, row] = catalog.recent_journal.front();
      put_and_trim(transaction, key, row,
                   may_grow ? capacity_of(owner_in(key), store_bytes) : kLeastEntries);
    };
    // A damaged journal must not keep a store from taking writes.
    Result<> done = co_await index.run(put);
    if (!done && done.error().code != Errc::corrupt) co_return done;
    catalog.recent_journal.pop_front();
  }
  co_return Result<>();
}

Task<Result<std::vector<JournalEntry>>> read_journal(
    const Catalog& catalog, Index& index, std::uint64_t from, std::size_t most,
    std::function<bool(const JournalEntry&)> wanted) {
  // A checkpoint may move the recent rows meanwhile, so they come first, and the end is fixed.
  const std::uint64_t end = catalog.journal_counts[0] + catalog.journal_counts[1];
  std::map<std::uint64_t, JournalEntry> found;
  const std::function add = [&](const Row& row) -> Result<> {
    std::optional<JournalEntry> entry = decode_journal_entry(row.value);
    if (!entry) return fail(Errc::corrupt, "the store's history is malformed; run `varve check`");
    if (entry->number < from || entry->number >= end || !wanted(*entry)) return {};
    found.emplace(entry->number, std::move(*entry));
    if (found.size() > most) found.erase(std::prev(found.end()));
    return {};
  };
  for (const auto& [key, row] : catalog.recent_journal) VARVE_CO_TRY(add({key, row}));
  VARVE_CO_TRY(co_await index.for_each_row(whole(IndexTable::journal), add));
  std::vector<JournalEntry> entries;
  entries.reserve(found.size());
  for (auto& [number, entry] : found) entries.push_back(std::move(entry));
  co_return entries;
}

}  // namespace varve
