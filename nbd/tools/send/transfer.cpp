#include "nbd/tools/send/transfer.h"

#include <algorithm>
#include <set>

#include "nbd/protocol/control/descriptions.h"

namespace varve {
namespace {

/// Remembering costs a flush. So it comes early, and then after every eighth more, up to a bound.
std::uint64_t bytes_between_tokens(std::uint64_t sent_bytes) {
  return std::clamp<std::uint64_t>(sent_bytes / 8, kMiB, 64 * kMiB);
}

std::vector<Range> ranges_in(const Json& pairs) {
  std::vector<Range> ranges;
  for (const Json& pair : pairs) ranges.push_back({pair.at(0), pair.at(1)});
  return ranges;
}

std::set<std::string> names_in(const Json& volumes) {
  std::set<std::string> names;
  for (const Json& volume : volumes) names.insert(volume.at("name").get<std::string>());
  return names;
}

}  // namespace

Result<Json> Transfer::volumes_of(const SnapshotInfo& snapshot) {
  Result<Json> reply =
      route_.source.call({{"command", "members"},
                          {"snapshot", fmt::format("{}@{}", route_.shard, raw(snapshot.epoch))}});
  if (reply) return reply->at("volumes");
  if (reply.error().code != Errc::not_found) return reply;
  return fail(Errc::busy, "{}", reply.error().message);
}

Result<ChunkClient> Transfer::open_source(const std::string& volume, const SnapshotInfo& snapshot) {
  return route_.source.open({.name = volume,
                             .kind = ExportName::Kind::snapshot,
                             .epoch = snapshot.epoch,
                             .nonce = snapshot.nonce});
}

Result<> Transfer::begin() {
  Result<Json> volumes = volumes_of(snapshot_);
  VARVE_TRY(volumes);
  volumes_ = std::move(*volumes);
  Result<ChunkClient> reader = open_source(volumes_.at(0).at("name"), snapshot_);
  if (!reader) return failure_of(reader);
  reader_.emplace(std::move(*reader));

  std::set<std::string> known;
  if (base_.epoch != Epoch{}) {
    const Result<Json> old = volumes_of(base_);
    VARVE_TRY(old);
    Result<ChunkClient> base_reader = open_source(old->at(0).at("name"), base_);
    if (!base_reader) return failure_of(base_reader);
    base_reader_.emplace(std::move(*base_reader));
    known = names_in(*old);
  }
  if (!std::ranges::includes(known, names_in(volumes_))) VARVE_TRY(check_names_are_free());
  return take_lease();
}

Result<> Transfer::check_names_are_free() {
  const Result<Json> there = route_.destination.call({{"command", "list"}});
  VARVE_TRY(there);
  const std::set<std::string> names = names_in(volumes_);
  for (const Json& volume : there->at("volumes")) {
    const std::string shard = volume.at("shard");
    const std::string name = names.contains(shard) ? shard : volume.at("name").get<std::string>();
    if (shard == route_.shard || !names.contains(name)) continue;
    return fail(Errc::exists,
                "at the destination the name {} belongs to the shard {}; send to another store",
                quote(name), quote(shard));
  }
  return {};
}

Result<> Transfer::take_lease() {
  Json request = volumes_.at(0);
  request.update({{"command", "lease take"}, {"base", base_.nonce}, {"goal", snapshot_.nonce}});
  const Result<Json> grant = route_.destination.call(request);
  VARVE_TRY(grant);
  lease_ = grant->at("lease");
  volumes_there_ = grant->at("volumes");
  if (const std::string resume_token = grant->at("memo"); !resume_token.empty()) {
    const Json position = Json::parse(resume_token);
    position_ = {position.at(0), position.at(1)};
  }
  return {};
}

Result<> Transfer::as_holder(std::string_view command, Json fields) {
  fields.update({{"command", command}, {"lease", raw(lease_)}});
  VARVE_TRY(route_.destination.call(fields));
  return {};
}

Result<Transfer::Outcome> Transfer::run() {
  for (const Json& volume : volumes_) {
    const std::string name = volume.at("name");
    if (name < position_.volume) continue;
    if (name != position_.volume) position_ = {.volume = name};
    const Result<> sent = send_volume(volume);
    if (is_paused_) return Outcome::paused;
    VARVE_TRY(sent);
  }
  VARVE_TRY(commit());
  return Outcome::committed;
}

Result<> Transfer::send_volume(const Json& volume) {
  VARVE_TRY(as_holder("lease shape", volume));
  const std::uint64_t size_bytes = volume.at("size_bytes");
  while (position_.offset < size_bytes) {
    const Result<Json> page = route_.source.call({{"command", "delta"},
                                                  {"name", position_.volume},
                                                  {"epoch", snapshot_.epoch},
                                                  {"nonce", snapshot_.nonce},
                                                  {"base_epoch", base_.epoch},
                                                  {"base_nonce", base_.nonce},
                                                  {"offset", position_.offset}});
    VARVE_TRY(page);
    const std::uint64_t end = page->at("end");
    if (end <= position_.offset) {
      return fail(Errc::corrupt, "the source's list of changes makes no sense");
    }
    if (!page->at("data").empty() || !page->at("holes").empty()) {
      VARVE_TRY(send_page(*page, size_bytes));
    }
    position_.offset = end;
  }
  return writer_ ? written(writer_->drain()) : Result<>();
}

// The new connections come before the old ones go, so the snapshot and the lease are never let go.
Result<> Transfer::connect_volume() {
  if (connected_volume_ == position_.volume) return {};
  if (position_.volume != volumes_.at(0).at("name").get<std::string>()) {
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

Result<> Transfer::send_page(const Json& page, std::uint64_t size_bytes) {
  VARVE_TRY(connect_volume());
  BundleEncoder holes;
  std::uint64_t end = 0;
  for (const Range range : ranges_in(page.at("holes"))) {
    if (range.offset < std::exchange(end, range.end()) || range.offset >= end) {
      return fail(Errc::corrupt, "the source's list of holes makes no sense");
    }
    holes.add({.range = range});
  }
  VARVE_TRY(written(writer_.value().put(holes.take())));

  Result<> passed;
  const Result<> fetched = reader_.value().fetch(ranges_in(page.at("data")), [&](Blob bundle) {
    return passed = pass_on(std::move(bundle), size_bytes);
  });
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
  const std::string resume_token = json_text(Json::array({position_.volume, position_.offset}));
  VARVE_TRY(as_holder("lease remember", {{"shard", route_.shard}, {"memo", resume_token}}));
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
  const std::set<std::string> names = names_in(volumes_);
  for (const std::string& name : volumes_there_) {
    if (!names.contains(name)) VARVE_TRY(as_holder("lease remove", {{"name", name}}));
  }
  Json fields = {{"shard", route_.shard},
                 {"epoch", snapshot_.epoch},
                 {"nonce", snapshot_.nonce},
                 {"time", snapshot_.time.time_since_epoch().count()}};
  if (!snapshot_.label.empty()) fields["label"] = snapshot_.label;
  return as_holder("lease commit", std::move(fields));
}

void Transfer::close_writer() {
  if (writer_) route_.totals.wire_bytes += writer_->wire_bytes();
  writer_.reset();
}

}  // namespace varve
