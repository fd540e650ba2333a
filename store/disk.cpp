#include "store/disk.h"

#include "store/chunk/bundle.h"
#include "store/engine/bundle_reader.h"
#include "store/engine/describe.h"
#include "store/engine/engine.h"
#include "store/engine/lookup.h"
#include "store/engine/write_path.h"

namespace varve {
namespace {

/// A longer read is resolved and fetched in slices, which bounds what it holds besides its data.
constexpr std::uint64_t kMaxReadSliceBytes = 2 * kMiB;

constexpr std::uint64_t kMaxPrefetchBytes = 64 * kMiB;
/// The more extents are fetched together, the more of them are neighbours on the device.
constexpr std::size_t kMaxPrefetchedExtents = 16384;
constexpr std::size_t kMaxPrefetchesOfStore = 12;

/// Copying into the cache costs a heavy reader more than it is likely to save, unless it reads a
/// clone, whose siblings read the same chunks.
ChunkReader::Caching caching_for(const FairQueue::Turn& turn, const View& view, Range range) {
  if (turn.is_light() || view.volume->origin) return ChunkReader::Caching::on;
  return range.length <= 2 * kWindowBytes ? ChunkReader::Caching::repeated
                                          : ChunkReader::Caching::off;
}

/// Returns without suspending again, so the extents still hold.
Task<Result<View>> resolve_range(Engine& engine, const Attachment& attachment, Range range,
                                 Extents& extents) {
  Result<View> view;
  const std::size_t earlier = extents.size();
  const auto resolve = [&](Transaction& transaction) {
    view = engine.attachments.view(attachment);
    if (!view) return;
    extents.resize(earlier);
    Resolver resolver(transaction, engine.catalog);
    for (auto [window, end] = windows_of(range); window < end; window = next(window)) {
      resolver.resolve(*view, intersection(range_of(window), range), extents);
    }
  };
  VARVE_CO_TRY(co_await engine.index.run(resolve));
  co_return view;
}

Result<> check_readable(const Attachment& attachment, Range range) {
  if (range.lies_within(attachment.size_bytes)) return {};
  return fail(Errc::invalid, "the range lies past the end of the export");
}

Task<> prefetch_range(Engine& engine, const Attachment& attachment, Range range) {
  Extents extents;
  Instant began = engine.executor.now();
  std::size_t noticed = 0;
  Range stripe{range.offset, 0};
  while (stripe.end() < range.end() && extents.size() < kMaxPrefetchedExtents) {
    const Range window = intersection({stripe.end(), kWindowBytes}, range);
    const Result<View> view = co_await resolve_range(engine, attachment, window, extents);
    if (!view) co_return;
    stripe.length += window.length;
    if (stripe.length < Tidier::kStripeBytes && stripe.end() < range.end()) continue;
    engine.tidier.notice(attachment.volume, stripe, std::span(extents).subspan(noticed));
    noticed = extents.size();
    stripe = {stripe.end(), 0};
    co_await engine.queue.pace(began);
  }
  co_await engine.reader.prefetch(std::move(extents));
}

ExtentMapper mapper_for(Engine& engine, const Attachment& attachment) {
  return {engine.executor, engine.catalog, engine.index,
          [&] { return engine.attachments.view(attachment); }};
}

}  // namespace

Disk::Disk(Engine& engine, std::unique_ptr<Attachment> attachment)
    : engine_(engine), attachment_(std::move(attachment)) {
  engine_.attachments.add(*attachment_);
  set_client("");
}

Disk::~Disk() {
  engine_.attachments.remove(*attachment_);
  if (!engine_.catalog.recyclable.empty()) engine_.wake();
}

std::uint64_t Disk::size() const { return attachment_->size_bytes; }

VolumeId Disk::volume() const { return attachment_->volume; }

std::string Disk::volume_name() const {
  const Result<View> view = engine_.attachments.view(*attachment_);
  return view ? view->volume->name : "";
}

void Disk::follow_growth() {
  const Result<View> view = engine_.attachments.view(*attachment_);
  if (view) attachment_->size_bytes = std::max(size(), view->volume->size_at(view->epoch));
}

Result<Continuity> Disk::continuity() const {
  return engine_.attachments.view(*attachment_).map([this](const View& view) {
    const bool is_snapshot = attachment_->kind == Attachment::Kind::snapshot;
    return Continuity{.store = describe_store(engine_).id,
                      .volume = view.volume->id,
                      .nonce = is_snapshot ? view.volume->shard->snapshots.at(view.epoch).nonce : 0,
                      .incarnation = engine_.incarnation,
                      .crashes = engine_.crashes,
                      .resets = view.volume->resets,
                      .handovers = view.volume->handovers};
  });
}

std::vector<std::uint64_t> Disk::earlier_incarnations() const {
  const Superblock& superblock = engine_.media.superblock();
  std::vector<std::uint64_t> earlier;
  earlier.reserve(superblock.incarnation_steps.size());
  std::uint64_t incarnation = superblock.checkpoint.incarnation;
  for (const std::uint32_t step : superblock.incarnation_steps) {
    incarnation -= step;
    earlier.push_back(incarnation);
  }
  return earlier;
}

bool Disk::is_read_only() const {
  return attachment_->kind == Attachment::Kind::snapshot || attachment_->is_read_only ||
         attachment_->was_opened_during_import || !(engine_.takes_writes() || engine_.is_starting);
}

bool Disk::has_room_uncompressed() const {
  const Volume* volume = engine_.catalog.find(attachment_->volume);
  return volume != nullptr && volume->settings.get(kQuota) == 0 &&
         std::cmp_less_equal(volume->size(), engine_.budget().unreserved_bytes(true) / 2);
}

RateLimits Disk::rate_limits() const {
  const Volume* volume = engine_.catalog.find(attachment_->volume);
  if (volume == nullptr) return {};
  return {volume->settings.get(kLimitIops), volume->settings.get(kLimitBandwidth)};
}

void Disk::set_writer(WriterIdentity writer, std::function<bool()> has_hung_up) {
  attachment_->writer = std::move(writer);
  attachment_->has_hung_up = std::move(has_hung_up);
}

Result<> Disk::admit_writer() { return engine_.attachments.admit_writer(*attachment_); }

void Disk::on_revoke(std::function<void()> disconnect) {
  attachment_->on_revoke = std::move(disconnect);
}

void Disk::set_client(const std::string& client) {
  attachment_->flow = engine_.queue.open_flow(attachment_->volume, client);
}

Task<Result<>> Disk::read(std::uint64_t offset, MutableBytes into) {
  const Range whole{offset, into.size()};
  VARVE_CO_TRY(check_readable(*attachment_, whole));
  if (attachment_->prefetches > 0) engine_.queue.count_as_heavy(attachment_->flow);
  Range& run = attachment_->read_run;
  run = run.end() == offset ? between(run.offset, whole.end()) : whole;
  const bool is_in_long_run = run.length >= Tidier::kStripeBytes && whole.length >= kWindowBytes;
  for (std::uint64_t done = 0; done < whole.length; done += kMaxReadSliceBytes) {
    const Range slice = intersection({offset + done, kMaxReadSliceBytes}, whole);
    FairQueue::Turn turn(engine_.queue, attachment_->flow, FairQueue::Kind::read, slice.length);
    co_await turn;
    Extents extents;
    const Result<View> view = co_await resolve_range(engine_, *attachment_, slice, extents);
    VARVE_CO_TRY(view);
    if (is_in_long_run) engine_.tidier.notice(attachment_->volume, slice, extents);
    const ChunkReader::Caching caching = caching_for(turn, *view, whole);
    VARVE_CO_TRY(co_await engine_.reader.read(std::move(extents), slice.offset,
                                              into.subspan(done, slice.length), caching));
    engine_.cache.shrink();
  }
  co_return Result<>();
}

std::uint64_t Disk::max_prefetch_bytes() const {
  const std::uint64_t share = engine_.cache.limit_bytes() * 2 / 5 / engine_.attachments.size();
  return std::min(round_down(share, kWindowBytes), kMaxPrefetchBytes);
}

Task<Result<>> Disk::prefetch(Range range) {
  VARVE_CO_TRY(check_readable(*attachment_, range));
  if (engine_.prefetches >= kMaxPrefetchesOfStore) co_return Result<>();
  range.length = std::min(range.length, max_prefetch_bytes());
  engine_.queue.count_as_heavy(attachment_->flow);
  ++engine_.prefetches;
  ++attachment_->prefetches;
  co_await prefetch_range(engine_, *attachment_, range);
  --attachment_->prefetches;
  --engine_.prefetches;
  co_return Result<>();
}

Task<Result<>> Disk::write(std::uint64_t offset, Bytes data) {
  return write_data(engine_, *attachment_, offset, data);
}

Task<Result<>> Disk::zero(Range range) { return write_hole(engine_, *attachment_, range); }

Task<Result<>> Disk::write_bundle(Bytes bundle) {
  if (attachment_->is_importer) return import_bundle(bundle);
  return write_stored(engine_, *attachment_, bundle);
}

Task<Result<BundleRead>> Disk::read_bundle(std::span<const Range> ranges, MutableBytes into) {
  // Exports and sends ask for all that they may. A program that reads a little is waiting for it.
  if (into.size() > kMaxQueryBytes / 2) attachment_->flow.is_background = true;
  FairQueue::Turn turn(engine_.queue, attachment_->flow, FairQueue::Kind::read, into.size());
  co_await turn;
  co_return co_await read_stored(engine_, *attachment_, ranges, into);
}

Task<Result<>> Disk::flush() {
  VARVE_CO_TRY(engine_.attachments.view(*attachment_));
  if (!engine_.is_started) co_return Result<>();
  FairQueue::Turn turn(engine_.queue, attachment_->flow, FairQueue::Kind::flush, 0);
  co_await turn;
  co_return co_await engine_.log.flush();
}

Task<Result<RunList>> Disk::allocation(Range range, std::size_t max_runs) {
  VARVE_CO_TRY(check_readable(*attachment_, range));
  ExtentMapper mapper = mapper_for(engine_, *attachment_);
  co_return co_await mapper.allocation(range, max_runs);
}

std::optional<Epoch> Disk::previous_snapshot() const {
  const Result<View> view = engine_.attachments.view(*attachment_);
  if (!view) return std::nullopt;
  const auto& snapshots = view->volume->shard->snapshots;
  for (auto it = std::make_reverse_iterator(snapshots.lower_bound(view->epoch));
       it != snapshots.rend() && it->first >= view->volume->created; ++it) {
    if (it->second.state == Snapshot::State::kept) return it->first;
  }
  return std::nullopt;
}

Result<Epoch> Disk::hold_snapshot(std::string_view epoch_or_label) {
  const Result<View> view = engine_.attachments.view(*attachment_);
  if (!view) return failure_of(view);
  const Volume& volume = *view->volume;
  Result<Epoch> epoch =
      parse_export_name(fmt::format("{}@{}", volume.name, epoch_or_label))
          .and_then([&](const ExportName& name) { return find_snapshot(*volume.shard, name); });
  if (!epoch) return epoch;
  if (!volume.exists_at(*epoch)) {
    return fail(Errc::not_found, "snapshot {} does not hold {}", raw(*epoch), quote(volume.name));
  }
  engine_.attachments.hold(*attachment_, *epoch);
  return epoch;
}

bool Disk::hold_snapshot_of(const Disk& other) {
  const Attachment& shown = *other.attachment_;
  if (shown.volume != attachment_->volume || shown.kind != Attachment::Kind::snapshot ||
      !shown.revoked.empty())
    return false;
  engine_.attachments.hold(*attachment_, shown.epoch);
  return true;
}

Task<Result<RunList>> Disk::changes(Epoch since, Range range, std::size_t max_runs) {
  VARVE_CO_TRY(check_readable(*attachment_, range));
  VARVE_CO_TRY(engine_.attachments.view(*attachment_));
  if (!attachment_->held_snapshots.contains(since)) {
    co_return fail(Errc::invalid, "snapshot {} is not held by this export", raw(since));
  }
  ExtentMapper mapper = mapper_for(engine_, *attachment_);
  co_return co_await mapper.changes(since, range, max_runs, attachment_->changed);
}

Task<Result<std::optional<RunList>>> Disk::changes_from_origin(SnapshotOfLineage origin,
                                                               Range range, std::size_t max_runs) {
  VARVE_CO_TRY(check_readable(*attachment_, range));
  const auto has_that_origin = [&] {
    const Result<View> view = engine_.attachments.view(*attachment_);
    return view && describe_volume(engine_, *view->volume, view->epoch).origin_snapshot == origin;
  };
  if (!has_that_origin()) co_return std::nullopt;
  ExtentMapper mapper = mapper_for(engine_, *attachment_);
  Result<RunList> runs = co_await mapper.own_runs(range, max_runs);
  VARVE_CO_TRY(runs);
  // A split may have ended meanwhile, and an origin never comes back.
  if (!has_that_origin()) co_return std::nullopt;
  co_return std::move(*runs);
}

}  // namespace varve
