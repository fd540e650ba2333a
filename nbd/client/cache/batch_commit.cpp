#include "nbd/client/cache/batch_commit.h"

#include "nbd/client/group/resolve.h"

namespace varve {

Result<SentBytes> commit_batch(const Members& members, const Round& round,
                               std::span<const BatchPart> parts) {
  VARVE_TRY(order_all(members, GroupBeginRequest{.round = round}));

  std::vector<SentBytes> sent(parts.size());
  VARVE_TRY(in_parallel(parts.size(), [&](std::size_t i) -> Result<> {
    const Result<SentBytes> bytes = parts[i].volume->send(*parts[i].pieces, round.writer);
    if (!bytes) return with_context(parts[i].volume->uri(), bytes.error());
    sent[i] = *bytes;
    return {};
  }));

  // No member is prepared until all have their data, so a half-sent batch is never in doubt.
  VARVE_TRY(order_all(members, GroupSealRequest{.round = round.id}));
  VARVE_TRY(order_all(members, GroupDecideRequest{.round = round.id}));
  if (round.is_partial) std::ignore = settle(members, round.id, {});

  SentBytes total;
  for (const SentBytes& part : sent) total = {total.logical + part.logical, total.wire + part.wire};
  return total;
}

}  // namespace varve
