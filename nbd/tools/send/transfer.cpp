#include "nbd/tools/send/transfer.h"

#include <algorithm>
#include <set>

#include "nbd/protocol/control/query_messages.h"

namespace varve {
namespace {

/// Saving a resume token costs a flush. So it comes early, and then after every eighth more, up to
/// a bound.
std::uint64_t bytes_between_tokens(std::uint64_t sent_bytes) {
  return std::clamp<std::uint64_t>(sent_bytes / 8, kMiB, 64 * kMiB);
}

std::set<std::string> names_in(const std::vector<VolumeShape>& volumes) {
  std::set<std::string> names;
  for (const VolumeShape& volume : volumes) names.insert(volume.name);
  return names;
}

}  // namespace

Result<std::vector<VolumeShape>> Transfer::volumes_of(const SnapshotInfo& snapshot) {
  const SnapshotName name{{route_.shard, ExportName::Kind::snapshot, snapshot.epoch}};
  const Result<MembersReply> reply = route_.source.call(MembersRequest{name});
  if (!reply && reply.error().code == Errc::not_found) {
    return fail(Errc::busy, "{}", reply.error().message);
  }
  VARVE_TRY(reply);
  if (snapshot.epoch == snapshot_.epoch)
    incomplete_ = reply->incomplete.value_or(std::vector<std::string>());
  if (!reply->volumes.empty()) return reply->volumes;
  return fail(Errc::corrupt, "the source lists no volume in {}", quote(to_string(name)));
}

Result<ChunkClient> Transfer::open_source(const std::string& volume, const SnapshotInfo& snapshot) {
  return route_.source.open({.name = volume,
                             .kind = ExportName::Kind::snapshot,
                             .epoch = snapshot.epoch,
                             .nonce = snapshot.nonce});
}

Result<> Transfer::begin() {
  Result<std::vector<VolumeShape>> volumes = volumes_of(snapshot_);
  VARVE_TRY(volumes);
  volumes_ = std::move(*volumes);
  Result<ChunkClient> reader = open_source(volumes_.front().name, snapshot_);
  if (!reader) return failure_of(reader);
  reader_.emplace(std::move(*reader));

  std::set<std::string> known;
  if (base_.epoch != Epoch{}) {
    const Result<std::vector<VolumeShape>> old = volumes_of(base_);
    VARVE_TRY(old);
    Result<ChunkClient> base_reader = open_source(old->front().name, base_);
    if (!base_reader) return failure_of(base_reader);
    base_reader_.emplace(std::move(*base_reader));
    known = names_in(*old);
    VARVE_TRY(read_destination_base());
    if (route_.has_lineages)
      std::erase_if(known, [&](const auto& name) { return !copies_.contains(name); });
  }
  if (!std::ranges::includes(known, names_in(volumes_))) VARVE_TRY(check_names_are_free());
  return take_lease();
}

Result<> Transfer::read_destination_base() {
  if (!route_.has_lineages) return {};
  const SnapshotName name{{route_.shard, ExportName::Kind::snapshot, base_.epoch}};
  const Result<MembersReply> there = route_.destination.call(MembersRequest{name});
  if (!there && there.error().code == Errc::not_found)
    return fail(Errc::busy, "{}", there.error().message);
  VARVE_TRY(there);
  for (const VolumeShape& copy : there->volumes)
    copies_[copy.name] = copy.lineage.value_or(Lineage{});
  return {};
}

std::uint64_t Transfer::goal() const {
  std::uint64_t goal = snapshot_.nonce;
  for (const VolumeShape& volume : volumes_) {
    const Lineage lineage = volume.lineage.value_or(Lineage{});
    if (lineage.renamed_in == Epoch{}) continue;
    const std::string naming = fmt::format("{} {}", lineage.id, volume.name);
    goal += raw(checksum_of(std::as_bytes(std::span(naming))));
  }
  return goal;
}

VolumeShape Transfer::shape_to_send(VolumeShape volume) const {
  if (route_.has_lineages) return volume;
  return {volume.name, volume.shard, volume.size_bytes, volume.settings};
}

DeltaRequest Transfer::first_delta(const VolumeShape& volume, bool is_new_clone) const {
  DeltaRequest request{volume.name, snapshot_.epoch, snapshot_.nonce, base_.epoch, base_.nonce};
  if (is_new_clone) request.origin = volume.origin;
  if (!route_.has_lineages) return request;
  const auto copy = copies_.find(volume.name);
  request.same_lineage = copy != copies_.end() && volume.lineage &&
                         is_copy_of(copy->second, *volume.lineage, copies_.size() > 1);
  // What was renamed at the destination may hold anything.
  if (copy == copies_.end() || (!request.same_lineage && copy->second.renamed_in != Epoch{})) {
    request.base_epoch = Epoch{};
    request.base_nonce = 0;
  }
  return request;
}

Result<> Transfer::check_names_are_free() {
  const Result<ListReply> there = route_.destination.call(ListRequest{});
  VARVE_TRY(there);
  const std::set<std::string> names = names_in(volumes_);
  for (const ListedVolume& listed : there->volumes) {
    const std::string& shard = listed.volume.shard;
    const std::string& name = names.contains(shard) ? shard : listed.volume.name;
    if (shard == route_.shard || !names.contains(name)) continue;
    return fail(Errc::exists,
                "at the destination the name {} belongs to the shard {}; rename it there",
                quote(name), quote(shard));
  }
  return {};
}

Result<> Transfer::take_lease() {
  const Result<LeaseTakeReply> grant = route_.destination.call(
      LeaseTakeRequest{shape_to_send(volumes_.front()), base_.nonce, goal()});
  VARVE_TRY(grant);
  lease_ = grant->lease;
  volumes_there_ = grant->volumes;
  if (grant->memo.empty()) return {};
  return decode_reply<Position>(grant->memo).map([this](const Position& at) { position_ = at; });
}

Result<Transfer::Outcome> Transfer::run() {
  for (const VolumeShape& volume : volumes_) {
    const std::string& name = volume.name;
    if (name < position_.volume) continue;
    if (name != position_.volume) position_ = {.volume = name};
    const Result<> sent = send_volume(volume);
    if (is_paused_) return Outcome::paused;
    VARVE_TRY(sent);
  }
  VARVE_TRY(commit());
  for (const std::string& volume : incomplete_) {
    route_.observer.report(
        Severity::warning,
        fmt::format("{} is incomplete in snapshot {}, because an import had not finished; the "
                    "destination does not show that",
                    quote(volume), raw(snapshot_.epoch)));
  }
  return Outcome::committed;
}

Result<> Transfer::send_volume(const VolumeShape& volume) {
  const Result<LeaseShapeReply> shaped =
      route_.destination.call(LeaseShapeRequest{lease_, shape_to_send(volume)});
  VARVE_TRY(shaped);
  DeltaRequest request = first_delta(volume, shaped->is_new_clone);
  while (position_.offset < volume.size_bytes) {
    request.offset = position_.offset;
    const Result<DeltaReply> page = route_.source.call(request);
    // The volume has been renamed meanwhile.
    if (!page && page.error().code == Errc::not_found)
      return fail(Errc::busy, "{}", page.error().message);
    VARVE_TRY(page);
    if (page->end <= position_.offset) {
      return fail(Errc::corrupt, "the source sent an invalid list of changes");
    }
    if (!page->data.empty() || !page->holes.empty()) VARVE_TRY(send_page(*page, volume.size_bytes));
    position_.offset = page->end;
  }
  return writer_ ? written(writer_->drain()) : Result<>();
}

// The new connections come before the old ones go, so the snapshot and the lease are never
// released.
Result<> Transfer::connect_volume() {
  if (connected_volume_ == position_.volume) return {};
  if (position_.volume != volumes_.front().name) {
    Result<ChunkClient> reader = open_source(position_.volume, snapshot_);
    if (!reader) return failure_of(reader);
    reader_.emplace(std::move(*reader));
  }
  Result<ChunkClient> writer = route_.destination.open({.name = position_.volume, .lease = lease_});
  if (!writer) return failure_of(writer);
  close_writer();
  writer_.emplace(std::move(*writer));
  connected_volume_ = position_.volume;
  return {};
}

Result<> Transfer::send_page(const DeltaReply& page, std::uint64_t size_bytes) {
  VARVE_TRY(connect_volume());
  BundleEncoder holes;
  std::uint64_t end = 0;
  for (const Range range : page.holes) {
    if (range.offset < std::exchange(end, range.end()) || range.offset >= end) {
      return fail(Errc::corrupt, "the source sent an invalid list of holes");
    }
    holes.add({.range = range});
  }
  VARVE_TRY(written(writer_.value().put(holes.take())));

  Result<> passed;
  const Result<> fetched = reader_.value().fetch(
      page.data, [&](Blob bundle) { return passed = pass_on(std::move(bundle), size_bytes); });
  if (fetched || !passed) return passed;
  return Failure(route_.source.with_context(fetched.error()));
}

Result<> Transfer::pass_on(Blob bundle, std::uint64_t size_bytes) {
  const Result<BundleSummary> summary = summarize_bundle(bundle);
  VARVE_TRY(summary);
  sent_bytes_ += bundle.size();
  VARVE_TRY(written(writer_.value().put(std::move(bundle))));
  route_.totals.logical_bytes += summary->data_bytes;
  position_.offset = summary->hull.end();
  route_.observer.progress(position_.offset, size_bytes);

  const bool must_pause = route_.must_pause();
  if (!must_pause && sent_bytes_ - bytes_at_token_ < bytes_between_tokens(sent_bytes_)) return {};
  VARVE_TRY(written(writer_.value().drain()));
  const std::string resume_token = encode_reply(position_);
  VARVE_TRY(route_.destination.call(LeaseRememberRequest{lease_, route_.shard, resume_token}));
  bytes_at_token_ = sent_bytes_;
  is_paused_ = must_pause;
  return is_paused_ ? fail(Errc::closed, "the send has paused") : Result<>();
}

Result<> Transfer::written(const Result<>& outcome) const {
  if (outcome) return {};
  if (outcome.error().code != Errc::not_permitted) {
    return Failure(route_.destination.with_context(outcome.error()));
  }
  return Failure(route_.destination.with_context(
      {Errc::busy, "the epoch was aborted or taken over while it was being sent"}));
}

Result<> Transfer::commit() {
  // Volumes are read by name, so two that have swapped names meanwhile may have been mixed up.
  const SnapshotName sent{{route_.shard, ExportName::Kind::snapshot, snapshot_.epoch}};
  const Result<MembersReply> now =
      volumes_.size() > 1 ? route_.source.call(MembersRequest{sent}) : MembersReply{volumes_};
  const auto is_same = [](const VolumeShape& a, const VolumeShape& b) {
    return a.name == b.name && a.lineage == b.lineage;
  };
  // A snapshot that was dropped meanwhile can still be delivered.
  if (!now && now.error().code != Errc::not_found) return failure_of(now);
  const Result<LineagesReply> live = now ? LineagesReply{} : route_.source.call(LineagesRequest{});
  const auto has_moved = [&](const NamedLineage& volume) {
    return std::ranges::any_of(volumes_, [&](const VolumeShape& shape) {
      return shape.lineage && shape.lineage->id == volume.lineage.id &&
             *shape.lineage != volume.lineage;
    });
  };
  if (!live && live.error().code != Errc::unsupported) return failure_of(live);
  if ((now && !std::ranges::equal(now->volumes, volumes_, is_same)) ||
      (live && std::ranges::any_of(live->volumes, has_moved))) {
    return fail(Errc::busy, "a volume of {} was renamed while it was being sent",
                quote(route_.shard));
  }
  const std::set<std::string> names = names_in(volumes_);
  for (const std::string& name : volumes_there_) {
    if (!names.contains(name)) VARVE_TRY(route_.destination.call(LeaseRemoveRequest{lease_, name}));
  }
  VARVE_TRY(route_.destination.call(LeaseCommitRequest{
      lease_, route_.shard, snapshot_.epoch, snapshot_.nonce, snapshot_.time, snapshot_.label}));
  return pass_on_lineages();
}

// Only now does a volume that the destination had already hold what its original does.
Result<> Transfer::pass_on_lineages() {
  for (const VolumeShape& volume : volumes_) {
    const auto copy = copies_.find(volume.name);
    const bool was_there = std::ranges::count(volumes_there_, volume.name) > 0;
    if (!route_.has_lineages || !volume.lineage || !was_there ||
        (copy != copies_.end() && copy->second == *volume.lineage)) {
      continue;
    }
    const Result<NoFields> done = route_.destination.call(
        FollowRequest{volume.name, {volume.name, volume.shard, *volume.lineage}});
    // The next send tries again.
    if (!done && done.error().code == Errc::closed) return failure_of(done);
  }
  return {};
}

void Transfer::close_writer() {
  if (writer_) route_.totals.wire_bytes += writer_->wire_bytes();
  writer_.reset();
}

}  // namespace varve
