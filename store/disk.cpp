#include "store/disk.h"

#include <absl/container/inlined_vector.h>

#include "store/engine/batch_reader.h"
#include "store/engine/describe.h"
#include "store/engine/engine.h"
#include "store/engine/lookup.h"
#include "store/epoch/lease_rules.h"
#include "store/epoch/round_rules.h"
#include "store/epoch/rules.h"

namespace varve {
namespace {

/// A longer read is resolved and fetched in slices, which bounds what it holds besides its data.
constexpr std::uint64_t kMaxReadSliceBytes = 2 * kMiB;

/// A batch is logged in slices of at most this many pieces.
constexpr std::size_t kMaxSlicePieces = 128;

using Piece = BatchPiece;
using Pieces = absl::InlinedVector<Piece, 2>;

/// The size from which packing is worth the trip to a worker.
std::size_t min_offload_bytes(const Recipe& recipe) {
  const Codec codec = recipe.codec;
  if (codec == Codec::zstd && recipe.level > 6) return kKiB;
  if (codec == Codec::none) return 512 * kKiB;
  return codec == Codec::lz4 ? 96 * kKiB : 16 * kKiB;
}

void pack_pieces(const Recipe& recipe, RawStreak& streak, Range range, Bytes data,
                 MutableBytes scratch, Pieces& pieces) {
  const std::uint64_t step = chunk_bytes_for(recipe.codec);
  for (std::uint64_t at = range.offset; at < range.end(); at = round_down(at + step, step)) {
    const Range part = intersection({round_down(at, step), step}, range);
    const Bytes bytes = data.subspan(at - range.offset, part.length);
    if (!is_all_zero(bytes)) {
      const MutableBytes room = scratch.subspan(at - range.offset, part.length);
      pieces.push_back({part, streak.pack(recipe, bytes, room)});
    } else if (!pieces.empty() && pieces.back().packed.stored.empty()) {
      pieces.back().range.length += part.length;
    } else {
      pieces.push_back({.range = part});
    }
  }
}

bool lies_within(Range range, std::uint64_t size) {
  return range.offset <= size && range.length <= size - range.offset;
}

Result<> check_readable(const Attachment& attachment, Range range) {
  if (lies_within(range, attachment.size_bytes)) return {};
  return fail(Errc::invalid, "the range lies past the end of the export");
}

Result<Epoch> epoch_for_writes(const Attachment& attachment, const Shard& shard) {
  if (attachment.batch_writer != LeaseId{}) return batch_epoch(shard, attachment.batch_writer);
  if (attachment.kind == Attachment::Kind::staging) return shard.staging;
  const std::optional<Round>& round = shard.group.round;
  if (!round || !round->is_batch() || round->epoch != attachment.epoch) return attachment.epoch;
  return fail(Errc::not_permitted, "epoch {} holds another client's batch", raw(attachment.epoch));
}

/// The volume and the epoch that a write goes to at this instant.
Result<VolumeAt> write_target(Engine& engine, const Attachment& attachment, Range range) {
  if (attachment.kind == Attachment::Kind::snapshot) {
    return fail(Errc::not_permitted, "a snapshot cannot be written; `varve clone` gives a copy");
  }
  VARVE_TRY(engine.takes_writes());
  VARVE_TRY(engine.attachments.view(attachment));
  Volume& volume = engine.catalog.volumes.at(attachment.volume);
  const Result<Epoch> epoch = epoch_for_writes(attachment, *volume.shard);
  VARVE_TRY(epoch);
  if (const Result<> allowed = check_is_holder(*volume.shard, attachment.lease); !allowed) {
    return fail(Errc::not_permitted, "{}", allowed.error().message);
  }
  VARVE_TRY(check_writable(volume, *epoch));
  if (!lies_within(range, std::min(attachment.size_bytes, volume.size()))) {
    return fail(Errc::no_space, "the range lies past the end of the export");
  }
  return VolumeAt{&volume, *epoch};
}

/// Logs the pieces and makes them visible, all in one instant.
Task<Result<>> log_pieces(Engine& engine, const Attachment& attachment, Range range,
                          std::span<const Piece> pieces) {
  Backlog added{.entries = pieces.size()};
  for (const Piece& piece : pieces) {
    if (!piece.packed.stored.empty())
      added.bytes += piece.packed.stored.size() + kChunkOverheadBytes;
  }
  // Zeroing is the way out of a full store, unless it is so small that it only splits extents.
  const auto is_relief = [](const Piece& piece) {
    return piece.is_hole() && piece.range.length >= 512;
  };
  const Tier tier = std::ranges::all_of(pieces, is_relief) ? Tier::relief : Tier::write;
  do {
    if (engine.pauses.holds(attachment.shard)) co_await engine.pauses.outwait(attachment.shard);
    if (!engine.maintenance.admits(tier, added.bytes)) {
      VARVE_CO_TRY(co_await engine.maintenance.admit(tier, added.bytes));
    }
  } while (engine.pauses.holds(attachment.shard));
  const Result<VolumeAt> target = write_target(engine, attachment, range);
  if (!target) co_return failure_of(target);

  for (const Piece& piece : pieces) {
    Write write{target->volume->id, {.range = piece.range, .birth = target->epoch}};
    if (!piece.packed.stored.empty()) {
      write.extent.kind = Extent::Kind::data;
      write.extent.chunk = piece.packed.chunk;
    }
    const DeviceOffset address = engine.log.append(write, piece.packed.stored);
    if (write.extent.is_data()) write.extent.chunk.address = address;
    engine.catalog.record_write(*target->volume, write.extent);
  }
  engine.log.end_write();
  engine.maintenance.note(added);
  co_return engine.media.writable();
}

Surveyor surveyor_for(Engine& engine, const Attachment& attachment) {
  return {engine.executor, engine.catalog, engine.index,
          [&] { return engine.attachments.view(attachment); }};
}

}  // namespace

Disk::Disk(Engine& engine, std::unique_ptr<Attachment> attachment)
    : engine_(engine), attachment_(std::move(attachment)) {
  engine_.attachments.add(*attachment_);
}

Disk::~Disk() {
  engine_.attachments.remove(*attachment_);
  if (!engine_.catalog.recyclable.empty()) engine_.maintenance.wake();
}

std::uint64_t Disk::size() const { return attachment_->size_bytes; }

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
                      .resets = view.volume->resets};
  });
}

bool Disk::is_read_only() const {
  return attachment_->kind == Attachment::Kind::snapshot || !engine_.takes_writes();
}

void Disk::on_revoke(std::function<void()> disconnect) {
  attachment_->on_revoke = std::move(disconnect);
}

Task<Result<>> Disk::read(std::uint64_t offset, MutableBytes into) {
  const Range whole{offset, into.size()};
  VARVE_CO_TRY(check_readable(*attachment_, whole));
  for (std::uint64_t done = 0; done < whole.length; done += kMaxReadSliceBytes) {
    const Range slice = intersection({offset + done, kMaxReadSliceBytes}, whole);
    Result<View> view;
    Extents extents;
    const auto resolve = [&](Transaction& transaction) {
      view = engine_.attachments.view(*attachment_);
      if (!view) return;
      extents.clear();
      Resolver resolver(transaction, engine_.catalog);
      for (auto [window, end] = windows_of(slice); window < end; window = next(window)) {
        resolver.resolve(*view, intersection(range_of(window), slice), extents);
      }
    };
    VARVE_CO_TRY(co_await engine_.index.run(resolve));
    VARVE_CO_TRY(view);
    VARVE_CO_TRY(co_await engine_.reader.read(std::move(extents), slice.offset,
                                              into.subspan(done, slice.length)));
  }
  co_return Result<>();
}

Task<Result<>> Disk::write(std::uint64_t offset, Bytes data) {
  const Range whole{offset, data.size()};
  const Result<VolumeAt> target = write_target(engine_, *attachment_, whole);
  if (!target) co_return failure_of(target);
  Recipe recipe = recipe_for(target->volume->packing);

  for (std::uint64_t at = offset; at < whole.end();) {
    const bool is_last = whole.end() - at <= kMaxWriteSliceBytes;
    const Range slice =
        between(at, is_last ? whole.end() : round_down(at + kMaxWriteSliceBytes, kWindowBytes));
    const Buffer scratch(slice.length);
    Pieces pieces;
    RawStreak streak = attachment_->raw_streak;  // A worker must have its own.
    const auto pack = [&] {
      pack_pieces(recipe, streak, slice, data.subspan(at - offset, slice.length), scratch.bytes(),
                  pieces);
    };
    if (slice.length < min_offload_bytes(recipe)) {
      pack();
    } else {
      const std::function<void()> work = pack;
      const int acceleration = engine_.pace.begin_job(engine_.executor.now());
      if (recipe.is_adaptive) recipe.level = acceleration;
      co_await engine_.executor.offload(work);
      engine_.pace.end_job(engine_.executor.now());
    }
    attachment_->raw_streak = streak;
    VARVE_CO_TRY(co_await log_pieces(engine_, *attachment_, slice, pieces));
    at = slice.end();
  }
  co_return Result<>();
}

Task<Result<>> Disk::write_batch(Bytes batch) {
  const Result<BatchSummary> summary = summarize_batch(batch);
  if (!summary) co_return failure_of(summary);
  VARVE_CO_TRY(write_target(engine_, *attachment_, summary->hull));
  Result<> verdict;
  const std::function<void()> verify = [&] { verdict = verify_batch(batch); };
  if (summary->data_bytes <= kWindowBytes) {
    verify();
  } else {
    co_await engine_.executor.offload(verify);
  }
  VARVE_CO_TRY(verdict);

  BatchDecoder decoder(batch);
  for (std::optional<Piece> piece = decoder.next(); piece;) {
    Pieces slice;
    for (std::size_t bytes = 0; piece && slice.size() < kMaxSlicePieces; piece = decoder.next()) {
      bytes += piece->packed.stored.size();
      if (bytes > kMaxWriteSliceBytes) break;
      slice.push_back(*piece);
    }
    VARVE_CO_TRY(co_await log_pieces(engine_, *attachment_, summary->hull, slice));
  }
  co_return Result<>();
}

Task<Result<BatchRead>> Disk::read_batch(std::span<const Range> ranges, MutableBytes into) {
  return read_stored(engine_, *attachment_, ranges, into);
}

Task<Result<>> Disk::zero(Range range) {
  VARVE_CO_TRY(write_target(engine_, *attachment_, range));
  if (range.length == 0) co_return Result<>();
  const std::array<Piece, 1> hole{Piece{.range = range}};
  co_return co_await log_pieces(engine_, *attachment_, range, hole);
}

Task<Result<>> Disk::flush() {
  VARVE_CO_TRY(engine_.attachments.view(*attachment_));
  if (!engine_.is_started) co_return Result<>();
  co_return co_await engine_.log.flush();
}

Task<Result<RunList>> Disk::allocation(Range range, std::size_t max_runs) {
  VARVE_CO_TRY(check_readable(*attachment_, range));
  Surveyor surveyor = surveyor_for(engine_, *attachment_);
  co_return co_await surveyor.allocation(range, max_runs);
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
  Surveyor surveyor = surveyor_for(engine_, *attachment_);
  co_return co_await surveyor.changes(since, range, max_runs, attachment_->changed);
}

}  // namespace varve
