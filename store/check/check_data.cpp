#include "store/check/check.h"

namespace varve {
namespace {

constexpr std::size_t kRowsPerBatch = 64;
constexpr std::size_t kMaxChunksInFlight = 32;

struct Version {
  OwnerId owner{};
  Epoch death{};
  Extent extent;
  Verifier::Verdict verdict;
};

Task<> examine_chunk(Engine& engine, Version& version, bool repair) {
  const Chunk& chunk = version.extent.chunk;
  if (!engine.log.buffered(chunk).empty() || !engine.cleaned.buffered(chunk).empty()) co_return;
  Verifier::Verdict& verdict = version.verdict;
  verdict = co_await engine.verifier.examine(stored_at(chunk), repair);
  if (!verdict.bytes) co_return;
  const Buffer plain(chunk.logical_bytes);
  if (unpack_chunk(chunk, *verdict.bytes, 0, plain.bytes())) {
    verdict.bytes.emplace();
  } else {
    verdict = {.bad_replicas = 1};
  }
}

/// Await this in the same instant in which the versions were looked up.
Task<Result<>> check_versions(Engine& engine, Findings& findings, std::vector<Version> versions) {
  const Segments::ReadGuard guard(engine.segments);
  TaskGroup reads(engine.executor);
  for (Version& version : versions) {
    co_await reads.wait_for_fewer_than(kMaxChunksInFlight);
    reads.spawn(examine_chunk(engine, version, findings.repairs()));
  }
  co_await reads.join();
  std::uint64_t bytes = 0;
  for (const Version& version : versions) {
    const Extent& extent = version.extent;
    bytes += extent.charge();
    if (version.verdict.bad_replicas == 0) continue;
    std::optional<Damage> damage =
        locate(engine.catalog, version.owner, extent.range, extent.birth, version.death);
    if (damage) findings.add(std::move(*damage), "the data", version.verdict);
  }
  co_return findings.advance(bytes);
}

/// What a store that has not started, or has failed, holds only in its log.
Task<Result<>> check_recent(Engine& engine, Findings& findings) {
  std::vector<Version> versions;
  for (const VolumeId id : engine.catalog.busy) {
    for (const std::shared_ptr<Step>& step : engine.catalog.volumes.at(id).steps) {
      for (const ExtentTable* table : {&step->layer.frozen, &step->layer.recent}) {
        table->visit({0, range_of(kEndWindow).offset}, [&](const Extent& extent) {
          if (extent.is_data()) versions.push_back({step->layer.id, kForever, extent});
          return true;
        });
      }
    }
  }
  return check_versions(engine, findings, std::move(versions));
}

Task<Result<>> check_rows(Engine& engine, Findings& findings, KeyRange rest) {
  std::vector<Row> rows;
  std::size_t batch = kRowsPerBatch;
  std::optional<Key> resume;
  const auto fetch = [&](Transaction& transaction) {
    rows = transaction.rows(rest, batch);
    resume = transaction.is_complete() ? std::nullopt : transaction.missing().front().next_key;
  };
  while (true) {
    const Result<> fetched = co_await engine.index.run(fetch);
    if (!fetched) {
      // The lost page has been reported. Creep up to it, then go on behind it.
      if (std::exchange(batch, 1) > 1) continue;
      if (!resume || *resume <= rest.first) co_return Result<>();
      rest.first = *resume;
      batch = kRowsPerBatch;
      continue;
    }
    if (rows.empty()) co_return Result<>();
    std::vector<Version> versions;
    for (const Row& row : rows) {
      for (const Extent& extent :
           decode_row(WindowId{row.key.major}, row.value).value_or(Extents())) {
        if (extent.is_data()) versions.push_back({owner_in(row.key), death_in(row.key), extent});
      }
    }
    VARVE_CO_TRY(co_await check_versions(engine, findings, std::move(versions)));
    rest.first = after(rows.back().key);
    co_await engine.executor.yield();
  }
}

}  // namespace

Task<Result<>> check_data(Engine& engine, Findings& findings) {
  if (!engine.takes_writes()) VARVE_CO_TRY(co_await check_recent(engine, findings));
  // Versions move from layers to the head and on to the history, so this order misses none.
  const KeyRange heads = whole(IndexTable::head);
  const std::array<KeyRange, 3> tables{
      KeyRange{key_in(IndexTable::head, kFirstLayerId), heads.last},
      KeyRange{heads.first, rows_of(IndexTable::head, owner_of(kMaxVolumeId)).last},
      whole(IndexTable::history)};
  for (const KeyRange& rows : tables) VARVE_CO_TRY(co_await check_rows(engine, findings, rows));
  co_return Result<>();
}

}  // namespace varve
