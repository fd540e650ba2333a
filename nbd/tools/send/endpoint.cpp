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
  return read_history({shard, from, role_ == Role::destination});
}

Result<HistoryReply> Endpoint::snapshots(const std::string& shard, Epoch from) {
  return read_history({shard, from});
}

Result<SurveyReply> Endpoint::survey(const SurveyRequest& request) {
  if (!lacks_survey_) {
    Result<SurveyReply> reply = call(request);
    lacks_survey_ = !reply && reply.error().code == Errc::unsupported && !request.name.empty();
    if (!lacks_survey_) return reply;
  }
  const Result<HistoryReply> newest = snapshots(request.name, kNewest);
  VARVE_TRY(newest);
  const std::uint64_t other_nonce = newest->snapshots.empty() ? 1 : 0;
  return call(AwaitRequest{request.name, request.stamp.value_or(other_nonce)})
      .map([&](const AwaitReply& now) {
        return SurveyReply{
            newest->store, now.nonce, 0, now.waited, {{ShardId{}, now.shard, now.nonce}}};
      });
}

Result<HistoryReply> Endpoint::read_history(HistoryRequest request) {
  Result<HistoryReply> whole = call(request);
  while (whole && whole->next) {
    request.from = *whole->next;
    const Result<HistoryReply> page = call(request);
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
