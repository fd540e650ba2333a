#include "store/check/check.h"
#include "store/check/check_records.h"

namespace varve {
namespace {

constexpr std::size_t kMaxChunksInFlight = 32;

struct Version : DataVersion {
  Verifier::Verdict verdict;
};

Task<> examine_chunk(Engine& engine, RecordCheck& records, Version& version, bool repair) {
  const Chunk& chunk = version.extent.chunk;
  if (!engine.log.buffered(chunk).empty() || !engine.cleaned.buffered(chunk).empty()) co_return;
  records.add_live(chunk);
  Verifier::Verdict& verdict = version.verdict;
  verdict = co_await engine.verifier.examine(stored_at(chunk), repair);
  if (!verdict.bytes) co_return;
  if (engine.replay.disputes(chunk.address, chunk.address + 1)) verdict.bad_replicas = 0;
  const Buffer plain(chunk.logical_bytes);
  if (unpack_chunk(chunk, *verdict.bytes, 0, plain.bytes())) {
    verdict.bytes.emplace();
  } else {
    verdict = {.bad_replicas = 1};
  }
}

/// True if `volume` can show a version of the volume `name` outside that version's own epochs: as
/// a clone, or through an abort or a rollback that has not reached the index yet.
bool may_borrow_from(const Catalog& catalog, const Volume* volume, const std::string& name) {
  const auto goes_back = [](const auto& step) { return step->kind != Step::Kind::write; };
  if (volume->name == name && std::ranges::any_of(volume->steps, goes_back)) return true;
  while (volume->origin) {
    volume = catalog.find(volume->origin->volume);
    if (volume->name == name) return true;
  }
  return false;
}

/// Where a volume shows a lost extent, if anywhere.
std::optional<Damage> locate_in(Resolver& resolver, const Volume& volume, const Extent& lost) {
  std::vector<Epoch> epochs;
  epochs.reserve(volume.shard->snapshots.size() + 1);
  for (const auto& [epoch, snapshot] : volume.shard->snapshots) epochs.push_back(epoch);
  epochs.push_back(volume.shard->staging);

  Damage damage{
      .what = "the data comes from a damaged snapshot", .volume = volume.name, .range = lost.range};
  for (const Epoch epoch : epochs) {
    Extents shown;
    if (volume.exists_at(epoch)) resolver.resolve({&volume, epoch}, lost.range, shown);
    if (std::ranges::count(shown, lost.chunk, &Extent::chunk) > 0) damage.epochs.push_back(epoch);
  }
  return damage.epochs.empty() ? std::nullopt : std::optional(damage);
}

Task<> report_borrowers(Engine& engine, Findings& findings, std::string origin, Extent lost) {
  std::vector<Damage> hurt;
  const auto look = [&](Transaction& transaction) {
    Resolver resolver(transaction, engine.catalog);
    hurt.clear();
    for (const auto& [id, volume] : engine.catalog.volumes) {
      if (!may_borrow_from(engine.catalog, &volume, origin)) continue;
      if (auto damage = locate_in(resolver, volume, lost)) hurt.push_back(std::move(*damage));
    }
  };
  // A lost page that fails the look-up is reported by itself.
  const Result<> looked = co_await engine.index.run(look);
  if (!looked) co_return;
  for (Damage& damage : hurt) findings.add(std::move(damage));
}

/// Await this in the same instant in which the versions were looked up.
Task<Result<>> check_versions(Engine& engine, Findings& findings, RecordCheck& records,
                              std::vector<Version> versions) {
  const Segments::ReadGuard guard(engine.segments);
  TaskGroup reads(engine.executor);
  for (Version& version : versions) {
    co_await reads.wait_for_fewer_than(kMaxChunksInFlight);
    reads.spawn(examine_chunk(engine, records, version, findings.repairs()));
  }
  co_await reads.join();
  std::uint64_t bytes = 0;
  for (const Version& version : versions) {
    const Extent& extent = version.extent;
    bytes += extent.charge();
    if (version.verdict.bad_replicas == 0) continue;
    std::optional<Damage> damage =
        locate(engine.catalog, version.owner, extent.range, extent.birth, version.death);
    if (!damage) continue;
    findings.add(*damage, "the data", version.verdict);
    if (!version.verdict.bytes && findings.is_listing()) {
      co_await report_borrowers(engine, findings, damage->volume, extent);
    }
  }
  co_return findings.advance(bytes);
}

/// What a store that has not started, or has failed, holds only in its log.
Task<Result<>> check_recent(Engine& engine, Findings& findings, RecordCheck& records) {
  std::vector<Version> versions;
  for (const VolumeId id : engine.catalog.busy) {
    for (const std::shared_ptr<Step>& step : engine.catalog.volumes.at(id).steps) {
      for (const ExtentTable* table : {&step->layer.frozen, &step->layer.recent}) {
        table->visit({0, range_of(kEndWindow).offset}, [&](const Extent& extent) {
          if (extent.is_data()) versions.push_back({{step->layer.id, kForever, extent}});
          return true;
        });
      }
    }
  }
  return check_versions(engine, findings, records, std::move(versions));
}

}  // namespace

Task<Result<>> check_data(Engine& engine, Findings& findings) {
  RecordCheck records(engine, findings);
  if (!engine.takes_writes()) VARVE_CO_TRY(co_await check_recent(engine, findings, records));
  // The pages that the scan steps over have been reported.
  for (VersionScan scan(engine.index);;) {
    const std::optional<std::vector<DataVersion>> found = co_await scan.next();
    if (!found) break;
    std::vector<Version> versions;
    for (const DataVersion& version : *found) versions.push_back({version});
    VARVE_CO_TRY(co_await check_versions(engine, findings, records, std::move(versions)));
    co_await engine.executor.yield();
  }
  co_return co_await records.run();
}

}  // namespace varve
