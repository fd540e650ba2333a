#include "store/engine/attachment.h"

namespace varve {

void Attachments::add(Attachment& attachment) {
  attachment.was_opened_during_import = has_importer(attachment.volume);
  open_.push_back(&attachment);
}

void Attachments::hold(Attachment& attachment, Epoch snapshot) {
  if (!attachment.held_snapshots.insert(snapshot).second) return;
  ++catalog_.shards.at(attachment.shard).snapshots.at(snapshot).readers;
}

void Attachments::let_go(Attachment& attachment) {
  for (const Epoch epoch : std::exchange(attachment.held_snapshots, {})) {
    Snapshot& snapshot = catalog_.shards.at(attachment.shard).snapshots.at(epoch);
    VARVE_ASSERT(snapshot.readers > 0);
    --snapshot.readers;
    if (snapshot.state == Snapshot::State::released) catalog_.recyclable.insert(attachment.shard);
  }
}

void Attachments::remove(Attachment& attachment) {
  let_go(attachment);
  std::erase(open_, &attachment);
}

Result<View> Attachments::view(const Attachment& attachment) const {
  if (!attachment.revoked.empty()) return fail(Errc::not_permitted, "{}", attachment.revoked);
  const Volume& volume = catalog_.volumes.at(attachment.volume);
  const Shard& shard = *volume.shard;
  if (shard.lease && attachment.kind != Attachment::Kind::snapshot &&
      attachment.lease != shard.lease->id) {
    return View{&volume, shard.hce};
  }
  // An epoch that was closed and has no snapshot of its own, or none any more, lives on in staging.
  const auto closed = attachment.kind == Attachment::Kind::future
                          ? shard.snapshots.find(attachment.epoch)
                          : shard.snapshots.end();
  const bool has_own_epoch =
      attachment.kind == Attachment::Kind::snapshot ||
      (attachment.kind == Attachment::Kind::future &&
       (attachment.epoch >= shard.staging ||
        (closed != shard.snapshots.end() && closed->second.state != Snapshot::State::released)));
  return View{&volume, has_own_epoch ? attachment.epoch : shard.staging};
}

std::size_t Attachments::count(const Filter& filter) const {
  return static_cast<std::size_t>(std::ranges::count_if(
      open_, [&](const Attachment* open) { return open->revoked.empty() && filter(*open); }));
}

bool Attachments::has_importer(VolumeId volume) const {
  const Filter imports = [volume](const Attachment& open) {
    return open.is_importer && open.volume == volume;
  };
  return count(imports) > 0;
}

void Attachments::revoke(const Filter& filter, const std::string& reason) {
  for (Attachment* attachment : open_) {
    if (!attachment->revoked.empty() || !filter(*attachment)) continue;
    attachment->revoked = reason;
    let_go(*attachment);
    if (attachment->on_revoke) attachment->on_revoke();
  }
}

}  // namespace varve
