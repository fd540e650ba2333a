#include "store/index/transaction.h"

namespace varve {
namespace {

constexpr std::size_t kMaxReadAhead = 32;

std::size_t read_ahead_for(std::size_t rows) { return std::min(rows / 64, kMaxReadAhead); }

Blob encode_tally(const Tally& tally) {
  Blob row;
  if (tally == Tally{}) return row;
  Encoder out(row);
  out.varint(tally.logical_bytes);
  out.varint(tally.stored_bytes);
  out.varint(tally.shared_bytes);
  return row;
}

}  // namespace

Tally& Tally::operator+=(const Tally& more) {
  logical_bytes += more.logical_bytes;
  stored_bytes += more.stored_bytes;
  shared_bytes += more.shared_bytes;
  return *this;
}

void Tally::add(const Extent& extent, std::int64_t sign) {
  if (!extent.is_data()) return;
  const auto factor = static_cast<std::uint64_t>(sign);
  logical_bytes += factor * extent.range.length;
  stored_bytes += factor * extent.charge();
  if (extent.shared) shared_bytes += factor * extent.charge();
}

std::optional<Tally> decode_tally(Bytes row) {
  if (row.empty()) return Tally{};
  Decoder in(row);
  const Tally tally{in.varint(), in.varint(), in.varint()};
  if (!in.is_complete()) return std::nullopt;
  return tally;
}

Blob Transaction::get(const Key& key) {
  Blob value;
  const std::size_t was_missing = missing_.size();
  tree_.scan({key, after(key)}, kMaxReadAhead, missing_, [&](const Key&, Bytes part) {
    Encoder(value).bytes(part);
    return true;
  });
  if (missing_.size() > was_missing) value.clear();
  return value;
}

Extents Transaction::extents_in(const Key& key, Bytes row) {
  if (row.empty()) return {};
  std::optional<Extents> extents = decode_row(WindowId{key.major}, row);
  if (extents) return std::move(*extents);
  reject(key);
  return {};
}

std::optional<Key> Transaction::first_key(const KeyRange& range) {
  std::optional<Key> found;
  tree_.scan(range, 0, missing_, [&](const Key& key, Bytes) {
    if (key.part == 0) found = key;
    return !found;
  });
  return found;
}

std::vector<Key> Transaction::keys(const KeyRange& range, std::size_t most) {
  std::vector<Key> found;
  tree_.scan(range, read_ahead_for(most), missing_, [&](const Key& key, Bytes) {
    if (key.part == 0) found.push_back(key);
    return found.size() < most;
  });
  return found;
}

std::vector<Row> Transaction::rows(const KeyRange& range, std::size_t most) {
  std::vector<Row> found;
  const std::size_t was_missing = missing_.size();
  const KeyRange all_parts{range.first, after(range.last)};
  tree_.scan(all_parts, read_ahead_for(most), missing_, [&](const Key& key, Bytes part) {
    if (key.part == 0 && found.size() == most) return false;
    if (key.part == 0) found.push_back({.key = key});
    if (!found.empty()) Encoder(found.back().value).bytes(part);
    return true;
  });
  if (missing_.size() > was_missing) found.clear();
  return found;
}

void Transaction::put(const Key& key, Blob value) {
  VARVE_ASSERT(key.part == 0);
  const Bytes bytes = values_.emplace_back(std::move(value));
  const auto part_of = [&](std::uint64_t part) {
    if (part > bytes.size() / kMaxPartBytes) return Bytes();
    const Bytes rest = bytes.subspan(part * kMaxPartBytes);
    return rest.first(std::min(rest.size(), kMaxPartBytes));
  };
  // The scan also makes sure that every leaf which a part can go to is in memory.
  Key added = key;
  tree_.scan({key, after(key)}, kMaxReadAhead, missing_, [&](const Key& old_key, Bytes old_part) {
    const Bytes part = part_of(old_key.part);
    if (!are_same_bytes(part, old_part)) puts_.push_back({old_key, part});
    added.part = old_key.part + 1;
    return true;
  });
  for (; !part_of(added.part).empty(); ++added.part) puts_.push_back({added, part_of(added.part)});
}

void Transaction::tally(OwnerId owner, Epoch death, const Extent& extent, std::int64_t sign) {
  if (!extent.is_data()) return;
  tallies_[key_in(IndexTable::ledger, owner, raw(death), raw(extent.birth))].add(extent, sign);
}

Result<> Transaction::finish(Segments& segments) {
  for (const auto& [key, change] : tallies_) {
    if (change == Tally{}) continue;
    std::optional<Tally> value = decode_tally(get(key));
    if (!value) {
      reject(key);
      break;
    }
    put(key, encode_tally(*value += change));
    ledger_changes_.push_back({key, change, *value});
  }
  if (!is_complete()) return {};
  for (const Put& put : puts_) {
    if (!rejected_ && !tree_.put(put.key, put.value)) reject(put.key);
  }
  if (rejected_) {
    return fail(Errc::corrupt, "row {:x}/{}/{} of the index is malformed; run `varve check`",
                rejected_->space, rejected_->major, rejected_->minor);
  }
  for (const auto& [at, bytes] : charges_) segments.charge(at, bytes);
  return {};
}

}  // namespace varve
