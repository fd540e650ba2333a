// Takes out of a reply the volumes and names that its user may not see.
#pragma once

#include "nbd/server/control/permissions.h"

namespace varve {

void conceal(const Guard& guard, VolumeInfo& volume);
void conceal(const Guard& guard, Freed& freed);
void conceal(const Guard& guard, ListReply& list);
void conceal(const Guard& guard, TimelineStat& timeline);
void conceal(const Guard& guard, EpochStat& stat);
void conceal(const Guard& guard, SetReply& reply);
void conceal(const Guard& guard, TrafficReply& traffic);
void conceal(const Guard& guard, LineagesReply& lineages);

template <OneOf<DropReply, RemoveReply> Reply>
void conceal(const Guard& guard, Reply& reply) {
  conceal(guard, reply.freed);
}

/// These name only what the request's right covers, or their handlers choose what they list.
template <OneOf<NoFields, StoreInfo, StoreStat, CheckReply, ShardEpochs, CommitReply, RollbackReply,
                LabelReply, ProtectReply, EvictReply, DiffReply, JournalReply, SurveyReply,
                HistoryReply, AwaitReply, MembersReply, DeltaReply, LeaseTakeReply, LeaseShapeReply,
                MemberState, GroupWatchReply>
              Reply>
void conceal(const Guard& /*guard*/, Reply& /*reply*/) {}

template <typename... Forms>
void conceal(const Guard& guard, std::variant<Forms...>& reply) {
  std::visit([&](auto& form) { conceal(guard, form); }, reply);
}

}  // namespace varve
