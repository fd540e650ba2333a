#include "nbd/server/control/permissions.h"

namespace varve {
namespace {

Right right_for(const Settings& settings) {
  const auto is_for_admins = [&](const Setting* setting) {
    return setting->is_for_admins && settings.has(*setting);
  };
  return std::ranges::any_of(kSettings, is_for_admins) ? Right::admin : Right::manage;
}

/// `shard` may be empty.
Result<> permit_new_volume(const Guard& guard, const std::string& name, const std::string& shard,
                           const Settings& settings) {
  VARVE_TRY(guard.on_volume(right_for(settings), name));
  return guard.on_shard(Right::manage, shard.empty() ? name : shard);
}

/// A full reservation grows with its volume.
Result<> permit_size(const Guard& guard, const std::string& name, std::uint64_t size_bytes) {
  const Result<VolumeInfo> volume = guard.store().volume(name);
  const bool reserves_more =
      volume && volume->settings.get(kReserve).is_full && size_bytes > volume->size_bytes;
  return reserves_more ? guard.on_volume(Right::admin, name) : Result<>();
}

Result<> permit_going_back(const Guard& guard, const std::string& name,
                           const std::string& epoch_or_label) {
  VARVE_TRY(guard.on_shard(Right::manage, name));
  const Result<std::vector<VolumeInfo>> volumes =
      parse_export_name(name + '@' + epoch_or_label).and_then([&](const ExportName& snapshot) {
        return guard.store().volumes_at(snapshot);
      });
  for (const VolumeInfo& then : volumes.value_or(std::vector<VolumeInfo>())) {
    VARVE_TRY(permit_size(guard, then.name, then.size_bytes));
  }
  return {};
}

}  // namespace

Result<> permit(const Guard& guard, const RollbackRequest& request) {
  return permit_going_back(guard, request.name, request.to);
}

Result<> permit(const Guard& guard, const GroupBeginRequest& request) {
  const Name& shard = request.holder.shard;
  if (request.round.action != Round::Action::rollback) return guard.on_shard(Right::manage, shard);
  return permit_going_back(guard, shard, std::to_string(raw(request.round.epoch)));
}

Result<> permit(const Guard& guard, const RewindRequest& request) {
  return permit_going_back(guard, request.name, std::to_string(raw(request.epoch)));
}

Result<> permit(const Guard& guard, const CreateRequest& request) {
  return permit_new_volume(guard, request.volume, request.shard, request.settings);
}

Result<> permit(const Guard& guard, const CloneRequest& request) {
  VARVE_TRY(guard.on_volume(Right::read, request.snapshot.name));
  return permit_new_volume(guard, request.volume, request.shard, request.settings);
}

Result<> permit(const Guard& guard, const VolumeShape& volume) {
  VARVE_TRY(permit_new_volume(guard, volume.name, volume.shard, {}));
  return permit_size(guard, volume.name, volume.size_bytes);
}

Result<> permit(const Guard& guard, const RenameRequest& request) {
  VARVE_TRY(guard.on_shard(Right::manage, request.volume));
  return guard.on_volume(Right::manage, request.new_name);
}

Result<> permit(const Guard& guard, const FollowRequest& request) {
  VARVE_TRY(guard.on_shard(Right::manage, request.volume));
  return permit_new_volume(guard, request.original.name, request.original.shard, {});
}

Result<> permit(const Guard& guard, const ResetRequest& request) {
  VARVE_TRY(guard.on_shard(Right::manage, request.volume));
  VARVE_TRY(guard.on_volume(Right::read, request.from.name));
  for (const VolumeInfo& origin :
       guard.store().volumes_at(request.from).value_or(std::vector<VolumeInfo>())) {
    if (origin.name == request.from.name)
      VARVE_TRY(permit_size(guard, request.volume, origin.size_bytes));
  }
  return {};
}

Result<> permit(const Guard& guard, const ResizeRequest& request) {
  if (request.volume.empty()) return guard.on_store();
  VARVE_TRY(guard.on_volume(Right::manage, request.volume));
  return permit_size(guard, request.volume, request.size_bytes);
}

Result<> permit(const Guard& guard, const SetRequest& request) {
  if (request.name.empty()) return guard.on_store();
  VARVE_TRY(guard.on_named(right_for(request.settings), request.name));
  const bool is_for_shard = request.settings.only(Setting::Scope::shard) != Settings();
  return is_for_shard ? guard.on_shard(Right::manage, request.name) : Result<>();
}

}  // namespace varve
