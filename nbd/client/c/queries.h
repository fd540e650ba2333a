// What a store and a group answer in the same way: descriptions, differences and the next commit.
#pragma once

#include "nbd/client/c/boundary.h"
#include "nbd/protocol/control/send_messages.h"

namespace varve::c {

/// `server` is anything that takes control requests.
template <typename Server>
[[nodiscard]] Result<varve_info> describe(Server& server, const ExportName& name) {
  const auto info_of = [](const ExportStat& summary, const Usage& usage) {
    const ShardEpochs& epochs = summary.epochs;
    varve_info info{
        .hce = raw(epochs.hce),
        .staging = raw(epochs.staging),
        .last_intent_log = epochs.intent_logs.empty() ? 0 : raw(epochs.intent_logs.back()),
        .logical_bytes = usage.logical_bytes,
        .stored_bytes = usage.stored_bytes};
    for (const VolumeInfo& volume : summary.volumes) info.size_bytes += volume.size_bytes;
    info.size_bytes = summary.size_bytes.value_or(info.size_bytes);
    return info;
  };
  if (name.kind != ExportName::Kind::staging) {
    return server.template call<StatRequest, EpochStat>({name}).map(
        [&](const EpochStat& stat) { return info_of(stat.summary, stat.entry.usage); });
  }
  return server.template call<StatRequest, TimelineStat>({name}).map(
      [&](const TimelineStat& stat) { return info_of(stat.summary, stat.staging_usage); });
}

[[nodiscard]] Result<> check_info_size(std::size_t size);
/// A caller that was built for a later release gets zeroes in the fields that this one lacks.
void give_info(const varve_info& info, varve_info* place, std::size_t size);

struct ChangeSink {
  varve_change_callback callback = nullptr;
  void* context = nullptr;
  std::size_t member = 0;
};

/// `fetch` gives each page. False if the callback has asked to stop.
[[nodiscard]] Result<bool> report_changes(
    const std::function<Result<DiffReply>(const DiffRequest&)>& fetch, const DiffRequest& first,
    const ChangeSink& sink);

/// Asks `look` for the newest snapshot until that is later than `epoch`, or the time is up. In
/// between it calls `await_change`, which may take up to a second, if `silence` allows for that.
[[nodiscard]] Result<> wait_for_commit(const std::function<Result<Epoch>()>& look,
                                       const std::function<Result<>()>& await_change,
                                       std::chrono::milliseconds silence, Epoch epoch,
                                       int timeout_ms, std::uint64_t* newest);

}  // namespace varve::c
