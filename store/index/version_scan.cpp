#include "store/index/version_scan.h"

namespace varve {
namespace {

constexpr std::size_t kRowsPerScanStep = 64;

std::vector<DataVersion> data_in(const std::vector<Row>& rows) {
  std::vector<DataVersion> versions;
  for (const Row& row : rows) {
    for (const Extent& extent :
         decode_row(WindowId{row.key.major}, row.value).value_or(Extents())) {
      if (extent.is_data()) versions.push_back({owner_in(row.key), death_in(row.key), extent});
    }
  }
  return versions;
}

}  // namespace

// Writes move versions from layers to the head and on to the history, so the scan takes that order.
// Only an abort or a rollback can move one behind it.
VersionScan::VersionScan(Index& index)
    : index_(index),
      rest_{whole(IndexTable::history),
            {whole(IndexTable::head).first, rows_of(IndexTable::head, owner_of(kMaxVolumeId)).last},
            {key_in(IndexTable::head, kFirstLayerId), whole(IndexTable::head).last}} {}

Task<std::optional<std::vector<DataVersion>>> VersionScan::next() {
  std::vector<Row> rows;
  std::size_t most = kRowsPerScanStep;
  std::optional<Key> resume;
  const auto fetch = [&](Transaction& transaction) {
    rows = transaction.rows(rest_.back(), most);
    resume = transaction.is_complete() ? std::nullopt : transaction.missing().front().next_key;
  };
  while (!rest_.empty()) {
    const Result<> fetched = co_await index_.run(fetch);
    if (fetched && !rows.empty()) {
      rest_.back().first = after(rows.back().key);
      co_return data_in(rows);
    }
    // A page is lost. Creep up to it, then go on behind it.
    if (!fetched && std::exchange(most, 1) > 1) continue;
    most = kRowsPerScanStep;
    if (!fetched && resume && *resume > rest_.back().first) {
      rest_.back().first = *resume;
    } else {
      rest_.pop_back();
    }
  }
  co_return std::nullopt;
}

}  // namespace varve
