#include "nbd/protocol/control/descriptions.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <ctime>

#include "nbd/protocol/control/json.h"
#include "nbd/protocol/control/value_names.h"
#include "store/api/types.h"

namespace varve {

std::string iso_time(WallTime time) {
  const std::time_t seconds = time.time_since_epoch().count();
  std::tm parts{};
  std::array<char, 64> text{};
  if (::gmtime_r(&seconds, &parts) == nullptr) return "";
  return {text.data(), std::strftime(text.data(), text.size(), "%FT%TZ", &parts)};
}

std::string json_text(const Json& value) {
  return value.dump(-1, ' ', /*ensure_ascii=*/false, Json::error_handler_t::replace);
}

Result<Json> parse_reply(const std::string& text) {
  Json reply = Json::parse(text, nullptr, /*allow_exceptions=*/false);
  if (!reply.is_object()) return fail(Errc::corrupt, "the server's reply is not a JSON object");
  if (!reply.contains("error")) return reply;
  return fail(parse_errc(reply.value("code", "")), "{}", reply.value("error", ""));
}

Json describe(const Error& error) {
  return {{"error", error.message}, {"code", name_for(error.code)}};
}

Json describe(const StoreInfo& store) {
  Json halves = Json::array();
  for (const HalfInfo& half : store.halves) {
    halves.push_back({{"path", half.path}, {"state", name_for(half.state)}});
  }
  const bool degraded = std::ranges::any_of(
      store.halves, [](const HalfInfo& half) { return half.state != HalfInfo::State::current; });
  Json parent = nullptr;
  if (store.parent) {
    const auto& [relation, path, since] = *store.parent;
    parent = {{"relation", relation == Parent::Relation::detached ? "detached" : "copied"},
              {"path", path},
              {"since", since == WallTime() ? "" : iso_time(since)}};
  }
  return {{"id", store.id},
          {"parent", std::move(parent)},
          {"size_bytes", store.size_bytes},
          {"segment_bytes", store.segment_bytes},
          {"used_bytes", store.used_bytes},
          {"index_bytes", store.index_bytes},
          {"free_bytes", store.free_bytes},
          {"device_bytes_written", store.device_bytes_written},
          {"checksum_errors", store.checksum_errors},
          {"garbage_bytes", store.garbage_bytes},
          {"reclaiming", store.reclaiming},
          {"failure", store.failure},
          {"degraded", degraded},
          {"copies", std::move(halves)}};
}

Json describe(const VolumeInfo& volume) {
  const Packing packing = volume.settings.packing();
  return {{"name", volume.name},
          {"shard", volume.shard},
          {"size_bytes", volume.size_bytes},
          {"compress", name_for(packing.mode, packing.level)},
          {"min_saving_percent", packing.min_saving_percent},
          {"origin", volume.origin},
          {"clients", volume.clients},
          {"incomplete", volume.is_incomplete},
          {"importing", volume.is_importing}};
}

Json describe(const KeepRule& rule) {
  Json counts = Json::object();
  for (const KeepTerm& term : kKeepTerms) {
    if (rule.*term.count != 0) counts[std::string(term.name)] = rule.*term.count;
  }
  return counts;
}

Json describe(const Settings& of_shard) {
  return {{"commit_every_ms", of_shard.get(kCommitEvery).count()},
          {"keep", describe(of_shard.get(kKeep))}};
}

Json describe(const Usage& usage) {
  const double ratio = usage.stored_bytes == 0 ? 1.0
                                               : static_cast<double>(usage.logical_bytes) /
                                                     static_cast<double>(usage.stored_bytes);
  return {{"logical_bytes", usage.logical_bytes},
          {"stored_bytes", usage.stored_bytes},
          {"compression_ratio", std::round(ratio * 100) / 100}};
}

Json describe(const SnapshotInfo& snapshot) {
  return {{"epoch", snapshot.epoch}, {"label", snapshot.label}, {"time", iso_time(snapshot.time)}};
}

Json describe(const Run& run) {
  return {{"offset", run.range.offset}, {"length", run.range.length}, {"zero", run.zero}};
}

Json describe(const CheckReport& report) {
  Json findings = Json::array();
  for (const Damage& damage : report.damage) {
    findings.push_back({{"what", damage.what},
                        {"volume", damage.volume},
                        {"offset", damage.range.offset},
                        {"length", damage.range.length},
                        {"epochs", damage.epochs},
                        {"repaired", damage.repaired}});
  }
  return {{"checked_bytes", report.checked_bytes},
          {"damage_found", report.damage_found},
          {"damage_repaired", report.damage_repaired},
          {"damage_remaining", report.damage_found - report.damage_repaired},
          {"damage", std::move(findings)}};
}

Json describe(const ShardInfo& shard) {
  return {{"shard", shard.name},
          {"hce", shard.hce},
          {"staging", shard.staging},
          {"intent_logs", shard.intent_logs}};
}

}  // namespace varve
