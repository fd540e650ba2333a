#include "nbd/tools/send/endpoint.h"

#include "nbd/protocol/wire/chunks.h"

namespace varve {

Endpoint::~Endpoint() {
  for (const std::string& warning : session_->finish()) {
    report_(Severity::warning, with_context({Errc::io, warning}).message);
  }
}

Error Endpoint::with_context(Error error) const {
  error.message.insert(0, role_ == Role::source ? "at the source: " : "at the destination: ");
  return error;
}

Result<HistoryReply> Endpoint::history(const std::string& shard, Epoch from) {
  const bool is_destination = role_ == Role::destination;
  Result<HistoryReply> whole = call(HistoryRequest{shard, from, is_destination});
  while (whole && whole->next) {
    const Result<HistoryReply> page = call(HistoryRequest{shard, *whole->next, is_destination});
    VARVE_TRY(page);
    std::ranges::copy(page->snapshots, std::back_inserter(whole->snapshots));
    whole->next = page->next;
  }
  return whole;
}

Result<ChunkClient> Endpoint::open(const ExportName& name) {
  Result<ChunkClient> client = session_->open_chunks(wire::qualified_name(name));
  if (client) return client;
  // Control has just said that it is there, so a drop or another sender came between.
  if (client.error().code == Errc::not_found) {
    return Failure(with_context(
        {Errc::busy,
         fmt::format(
             "{} was dropped or taken over by another sender during the send; try again later",
             quote(name.name))}));
  }
  return Failure(with_context(client.error()));
}

}  // namespace varve
