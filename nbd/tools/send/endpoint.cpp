#include "nbd/tools/send/endpoint.h"

#include "nbd/protocol/control/descriptions.h"
#include "nbd/protocol/control/json.h"
#include "nbd/protocol/wire/chunk_names.h"

namespace varve {
namespace {

/// The headers of a call's WRITE and READ, of their replies, and of its frame.
constexpr std::size_t kCallOverheadBytes = 140;

}  // namespace

Endpoint::~Endpoint() {
  for (const std::string& warning : session_->finish()) report_(Severity::warning, warning);
}

Error Endpoint::with_context(Error error) const {
  error.message.insert(0, role_ == Role::source ? "at the source: " : "at the destination: ");
  return error;
}

Result<Json> Endpoint::call(const Json& request) {
  const Session::OnProgress ignore = [](const std::string& /*progress*/) {};
  Result<Json> reply = session_->call(request, ignore);
  if (std::exchange(may_fall_back_, false) && !reply && reply.error().code != Errc::busy &&
      reply.error().code != Errc::closed) {
    session_ = std::make_unique<Session>(store_, Need::read_chunks);
    reply = session_->call(request, ignore);
  }
  if (!reply) return Failure(with_context(reply.error()));
  control_bytes_ += kCallOverheadBytes + json_text(request).size() + json_text(*reply).size();
  return reply;
}

Result<History> Endpoint::history(const std::string& shard, Epoch from) {
  History history;
  while (true) {
    const Result<Json> page = call({{"command", "history"},
                                    {"name", shard},
                                    {"from", raw(from)},
                                    {"destination", role_ == Role::destination}});
    VARVE_TRY(page);
    history.store = page->at("store");
    history.shard = page->at("shard");
    for (const Json& row : page->at("snapshots")) {
      history.snapshots.push_back(
          {.epoch = row.at(0),
           .label = row.at(3),
           .time = WallTime(std::chrono::seconds(row.at(2).get<std::int64_t>())),
           .nonce = row.at(1)});
    }
    if (!page->contains("next")) return history;
    from = page->at("next");
  }
}

Result<ChunkClient> Endpoint::open(const ExportName& name) {
  Result<ChunkClient> client = session_->open_chunks(wire::qualified_name(name));
  if (client) return client;
  // Control has just said that it is there, so a drop or another sender came between.
  if (client.error().code == Errc::not_found) {
    return Failure(with_context(
        {Errc::busy, fmt::format("{} keeps changing; try again later", quote(name.name))}));
  }
  return Failure(with_context(client.error()));
}

}  // namespace varve
