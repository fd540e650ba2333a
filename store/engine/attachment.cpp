#include "store/engine/attachment.h"

namespace varve {

void Attachments::add(Attachment& attachment) {
  attachment.was_opened_during_import = has_importer(attachment.volume);
  open_[attachment.volume].push_back(&attachment);
  ++size_;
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
  std::erase(open_.at(attachment.volume), &attachment);
  if (of(attachment.volume).empty()) open_.erase(attachment.volume);
  --size_;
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

std::span<Attachment* const> Attachments::of(VolumeId volume) const {
  const auto found = open_.find(volume);
  return found == open_.end() ? std::span<Attachment* const>() : found->second;
}

std::size_t Attachments::count_of(VolumeId volume, const Filter& filter) const {
  return static_cast<std::size_t>(std::ranges::count_if(
      of(volume), [&](const Attachment* open) { return open->revoked.empty() && filter(*open); }));
}

std::size_t Attachments::count(const Filter& filter) const {
  std::size_t found = 0;
  for (const auto& [volume, attachments] : open_) found += count_of(volume, filter);
  return found;
}

bool Attachments::has_importer(VolumeId volume) const {
  return count_of(volume, &Attachment::is_importer) > 0;
}

void Attachments::revoke(Attachment& attachment, const std::string& reason) {
  attachment.revoked = reason;
  let_go(attachment);
  if (attachment.on_revoke) attachment.on_revoke();
}

void Attachments::revoke(const Filter& filter, const std::string& reason) {
  for (const auto& [volume, attachments] : open_) {
    for (Attachment* open : attachments) {
      if (open->revoked.empty() && filter(*open)) revoke(*open, reason);
    }
  }
}

std::vector<WriterIdentity> Attachments::writers_of(VolumeId volume) const {
  std::vector<WriterIdentity> writers;
  for (const Attachment* open : of(volume)) {
    if (open->is_writer && open->revoked.empty() &&
        std::ranges::count(writers, open->writer.id, &WriterIdentity::id) == 0 &&
        !(open->has_hung_up && open->has_hung_up())) {
      writers.push_back(open->writer);
    }
  }
  return writers;
}

Result<> Attachments::admit_writer(Attachment& attachment) {
  if (attachment.is_writer) return {};
  VARVE_TRY(view(attachment));
  Volume& volume = catalog_.volumes.at(attachment.volume);
  const std::uint64_t id = attachment.writer.id;
  if (std::ranges::count(volume.evicted, id) > 0) {
    return fail(Errc::busy, "this client was evicted from {}; `varve evict --readmit` lets it back",
                quote(volume.name));
  }
  if (volume.settings.get(kExclusive)) {
    for (const WriterIdentity& holder : writers_of(volume.id)) {
      if (holder.id == id) continue;
      return fail(Errc::busy, "{} is exclusive, and {} has it", quote(volume.name),
                  holder.description);
    }
    // What a holder that has gone left unfinished must not land any more.
    for (Attachment* open : of(volume.id)) {
      if (open->is_writer && open->revoked.empty() && open->writer.id != id) {
        revoke(*open, "another client has the volume now");
      }
    }
    const std::uint64_t last_writer = volume.last_writer ? volume.last_writer->id : id;
    if (volume.last_holder.value_or(last_writer) != id) ++volume.handovers;
    volume.last_holder = id;
  } else {
    volume.last_holder.reset();
  }
  attachment.is_writer = true;
  return {};
}

}  // namespace varve
