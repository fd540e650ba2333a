#include "nbd/client/cache/batch_commit.h"

#include "nbd/client/group/resolve.h"
#include "nbd/protocol/control/group_messages.h"

namespace varve {

Result<SentBytes> commit_batch(const Members& members, const Round& round,
                               std::span<const BatchPart> parts) {
  const Json fields = describe(round);
  VARVE_TRY(on_each(members, [&](Member& member) { return member.order("group begin", fields); }));

  std::vector<SentBytes> sent(parts.size());
  VARVE_TRY(in_parallel(parts.size(), [&](std::size_t i) -> Result<> {
    const Result<SentBytes> bytes = parts[i].volume->send(*parts[i].pieces, round.writer);
    if (!bytes) return with_context(parts[i].volume->uri(), bytes.error());
    sent[i] = *bytes;
    return {};
  }));

  // No member is prepared until all have their data, so a half-sent batch is never in doubt.
  for (const char* step : {"group seal", "group decide"}) {
    VARVE_TRY(on_each(members, [&](Member& member) { return member.order(step, round.id); }));
  }
  if (round.is_partial) std::ignore = settle(members, round.id, {});

  SentBytes total;
  for (const SentBytes& part : sent) total = {total.logical + part.logical, total.wire + part.wire};
  return total;
}

}  // namespace varve
