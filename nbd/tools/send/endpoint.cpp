#include "nbd/tools/send/endpoint.h"

#include "nbd/protocol/wire/chunk_names.h"

namespace varve {

Endpoint::~Endpoint() {
  for (const std::string& warning : session_->finish()) report_(Severity::warning, warning);
}

Error Endpoint::with_context(Error error) const {
  error.message.insert(0, role_ == Role::source ? "at the source: " : "at the destination: ");
  return error;
}

Result<History> Endpoint::history(const std::string& shard, Epoch from) {
  History history;
  for (std::optional next = from; next;) {
    const Result<HistoryReply> page =
        call(HistoryRequest{shard, *next, role_ == Role::destination});
    VARVE_TRY(page);
    history.store = page->store;
    history.shard = page->shard;
    std::ranges::copy(page->snapshots, std::back_inserter(history.snapshots));
    next = page->next;
  }
  return history;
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
