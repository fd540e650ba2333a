// The right that each control command needs. A request without a rule here does not compile.
#pragma once

#include "nbd/protocol/control/group_messages.h"
#include "nbd/protocol/control/media_messages.h"
#include "nbd/protocol/control/query_messages.h"
#include "nbd/protocol/control/send_messages.h"
#include "nbd/protocol/control/volume_messages.h"
#include "nbd/server/access/guard.h"

namespace varve {

template <typename T, typename... Candidates>
concept OneOf = (std::is_same_v<T, Candidates> || ...);

[[nodiscard]] Result<> permit(const Guard& guard, const CreateRequest& request);
[[nodiscard]] Result<> permit(const Guard& guard, const CloneRequest& request);
[[nodiscard]] Result<> permit(const Guard& guard, const RenameRequest& request);
[[nodiscard]] Result<> permit(const Guard& guard, const ResetRequest& request);
[[nodiscard]] Result<> permit(const Guard& guard, const ResizeRequest& request);
[[nodiscard]] Result<> permit(const Guard& guard, const GroupBeginRequest& request);
[[nodiscard]] Result<> permit(const Guard& guard, const RollbackRequest& request);
[[nodiscard]] Result<> permit(const Guard& guard, const RewindRequest& request);
[[nodiscard]] Result<> permit(const Guard& guard, const SetRequest& request);
[[nodiscard]] Result<> permit(const Guard& guard, const FollowRequest& request);
[[nodiscard]] Result<> permit(const Guard& guard, const VolumeShape& volume);

// clang-format off
/// Their replies leave out what the user may not see.
template <OneOf<ListRequest, LineagesRequest, SurveyRequest> Request>
Result<> permit(const Guard& /*guard*/, const Request& /*request*/) { return {}; }
inline Result<> permit(const Guard& guard, const JournalRequest& request) {
  return request.name.empty() ? Result<>() : guard.on_named(Right::read, request.name);
}

template <OneOf<StatRequest, TrafficRequest> Request>
Result<> permit(const Guard& guard, const Request& request) {
  return request.name ? guard.on_named(Right::read, request.name->name) : guard.on_store();
}
template <OneOf<CheckRequest, ScrubRequest, MirrorAttachRequest, MirrorDetachRequest> Request>
Result<> permit(const Guard& guard, const Request& /*request*/) { return guard.on_store(); }

inline Result<> permit(const Guard& guard, const DiffRequest& request) { return guard.on_volume(Right::read, request.to.name); }
inline Result<> permit(const Guard& guard, const DeltaRequest& request) { return guard.on_volume(Right::read, request.name); }
inline Result<> permit(const Guard& guard, const MembersRequest& request) { return guard.on_shard(Right::read, request.snapshot.name); }
/// A hold is for the next send, which whoever may read may make.
template <OneOf<HistoryRequest, AwaitRequest, HoldRequest, GroupStateRequest> Request>
Result<> permit(const Guard& guard, const Request& request) { return guard.on_shard(Right::read, request.name); }

inline Result<> permit(const Guard& guard, const FlushRequest& request) { return guard.on_shard(Right::write, request.name); }

inline Result<> permit(const Guard& guard, const SplitRequest& request) { return guard.on_volume(Right::manage, request.volume); }
inline Result<> permit(const Guard& guard, const RemoveRequest& request) { return guard.on_shard(Right::manage, request.volume); }
template <OneOf<CommitRequest, AbortRequest, SlipRequest, LeaseRemoveRequest> Request>
Result<> permit(const Guard& guard, const Request& request) { return guard.on_shard(Right::manage, request.name); }
template <OneOf<DropRequest, LabelRequest, ProtectRequest> Request>
Result<> permit(const Guard& guard, const Request& request) { return guard.on_shard(Right::manage, request.snapshot.name); }
template <OneOf<LeaseRememberRequest, LeaseCommitRequest, GroupClaimRequest> Request>
Result<> permit(const Guard& guard, const Request& request) { return guard.on_shard(Right::manage, request.shard); }
template <OneOf<GroupWatchRequest, GroupReleaseRequest, GroupBatchRequest, GroupResumeRequest, GroupSealRequest,
                GroupGrantRequest, GroupDecideRequest, GroupCancelRequest, GroupSettleRequest> Request>
Result<> permit(const Guard& guard, const Request& request) { return guard.on_shard(Right::manage, request.holder.shard); }
inline Result<> permit(const Guard& guard, const LeaseTakeRequest& request) { return permit(guard, request.first_volume); }
inline Result<> permit(const Guard& guard, const LeaseShapeRequest& request) { return permit(guard, request.volume); }

inline Result<> permit(const Guard& guard, const EvictRequest& request) { return guard.on_volume(Right::admin, request.volume); }
// clang-format on

}  // namespace varve
