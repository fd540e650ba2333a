#include "nbd/server/control/clients.h"

#include <algorithm>
#include <fstream>

#include "nbd/protocol/control/descriptions.h"
#include "nbd/protocol/control/json.h"

namespace varve {
namespace {

bool is_among(const ClientInfo& client, const std::optional<VolumeNames>& volumes) {
  return !volumes || volumes->contains(client.opened.name);
}

/// Empty for a remote peer, or one that this process cannot see.
std::string program_of(const Peer& peer) {
  std::string name;
  if (peer.credentials) {
    std::getline(std::ifstream(fmt::format("/proc/{}/comm", peer.credentials->pid)), name);
  }
  std::ranges::replace_if(name, [](char c) { return c < ' ' || c > '~'; }, '?');
  return name;
}

}  // namespace

Json describe_clients(const Activity& activity, const std::optional<VolumeNames>& volumes) {
  Json described = Json::array();
  std::map<std::pair<std::string, std::string>, std::size_t> positions;
  for (const ClientInfo& client : activity.clients) {
    if (!is_among(client, volumes)) continue;
    const std::string name = to_string(client.opened);
    const auto [place, is_new] = positions.try_emplace({client.peer.name, name}, described.size());
    if (is_new) {
      described.push_back({{"export", name},
                           {"peer", client.peer.name},
                           {"program", program_of(client.peer)},
                           {"tls", client.peer.is_authenticated},
                           {"since", iso_time(client.since)}});
    }
    Json& entry = described[place->second];
    entry["count"] = entry.value("count", 0U) + 1;
  }
  return described;
}

Json describe_traffic(const Activity& activity, const std::optional<VolumeNames>& volumes) {
  ByOperation<RequestTotals> totals =
      volumes ? ByOperation<RequestTotals>{} : activity.traffic->totals();
  for (const std::string& volume : volumes.value_or(VolumeNames{})) {
    const ByOperation<RequestTotals> more = activity.traffic->totals_of(volume);
    for (std::size_t i = 0; i < totals.size(); ++i) totals[i] += more[i];
  }
  Json described;
  for (std::size_t i = 0; i < totals.size(); ++i) {
    described["operations"][kOperationNames[i]] = {{"requests", totals[i].requests},
                                                   {"errors", totals[i].errors},
                                                   {"bytes", totals[i].bytes},
                                                   {"time_ns", totals[i].time.count()}};
  }
  described["connection_count"] = std::ranges::count_if(
      activity.clients, [&](const ClientInfo& client) { return is_among(client, volumes); });
  return described;
}

}  // namespace varve
