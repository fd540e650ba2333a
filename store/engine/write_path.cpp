#include "store/engine/write_path.h"

#include <absl/container/inlined_vector.h>

#include "store/api/limits.h"
#include "store/chunk/bundle.h"
#include "store/engine/allowances.h"
#include "store/engine/lookup.h"
#include "store/epoch/lease_rules.h"
#include "store/epoch/round_rules.h"
#include "store/epoch/rules.h"

namespace varve {
namespace {

/// A bundle is logged in slices of at most this many pieces.
constexpr std::size_t kMaxSlicePieces = 128;

using Piece = BundlePiece;
using Pieces = absl::InlinedVector<Piece, 2>;

/// The size from which packing is worth the trip to a worker.
std::size_t min_offload_bytes(const CodecSettings& settings) {
  const Codec codec = settings.codec;
  if (codec == Codec::zstd && settings.level > 6) return kKiB;
  if (codec == Codec::none) return 512 * kKiB;
  return codec == Codec::lz4 ? 96 * kKiB : 16 * kKiB;
}

void pack_pieces(const CodecSettings& settings, RawStreak& streak, Range range, Bytes data,
                 MutableBytes scratch, Pieces& pieces) {
  for_each_part(range, chunk_bytes_for(settings.codec), [&](Range part) {
    const std::uint64_t at = part.offset - range.offset;
    const Bytes bytes = data.subspan(at, part.length);
    if (!is_all_zero(bytes)) {
      const MutableBytes room = scratch.subspan(at, part.length);
      pieces.push_back({part, streak.pack(settings, bytes, room)});
    } else if (!pieces.empty() && pieces.back().is_hole()) {
      pieces.back().range.length += part.length;
    } else {
      pieces.push_back({.range = part});
    }
  });
}

Result<Epoch> epoch_for_writes(const Attachment& attachment, const Shard& shard) {
  if (attachment.batch_writer != BatchWriterId{})
    return batch_epoch(shard, attachment.batch_writer);
  if (attachment.kind == Attachment::Kind::staging) return shard.staging;
  const std::optional<Round>& round = shard.group.round;
  if (!round || !round->is_batch() || round->epoch != attachment.epoch) return attachment.epoch;
  return fail(Errc::not_permitted, "epoch {} holds another client's batch", raw(attachment.epoch));
}

/// The volume and the epoch that a write goes to at this instant.
Result<VolumeAt> write_target(Engine& engine, Attachment& attachment, Range range) {
  if (attachment.kind == Attachment::Kind::snapshot) {
    return fail(Errc::not_permitted, "a snapshot cannot be written; `varve clone` gives a copy");
  }
  if (attachment.was_opened_during_import) {
    return fail(Errc::not_permitted, "the export was opened during an import; connect again");
  }
  if (attachment.is_read_only) return fail(Errc::not_permitted, "the export was opened read-only");
  VARVE_TRY(engine.takes_writes());
  VARVE_TRY(engine.attachments.view(attachment));
  if (const Result<> admitted = engine.attachments.admit_writer(attachment); !admitted) {
    return fail(Errc::not_permitted, "{}", admitted.error().message);
  }
  Volume& volume = engine.catalog.volumes.at(attachment.volume);
  const Result<Epoch> epoch = epoch_for_writes(attachment, *volume.shard);
  VARVE_TRY(epoch);
  if (const Result<> allowed = check_is_holder(*volume.shard, attachment.lease); !allowed) {
    return fail(Errc::not_permitted, "{}", allowed.error().message);
  }
  VARVE_TRY(check_writable(volume, *epoch));
  VARVE_TRY(check_keeps_write(*volume.shard, *epoch));
  if (!range.lies_within(std::min(attachment.size_bytes, volume.size()))) {
    return fail(Errc::no_space, "the range lies past the end of the export");
  }
  if (!volume.last_writer || volume.last_writer->id != attachment.writer.id) {
    volume.last_writer = attachment.writer;
  }
  return VolumeAt{&volume, *epoch};
}

bool writes_to_staging(const Engine& engine, const Attachment& attachment) {
  if (attachment.kind == Attachment::Kind::staging)
    return attachment.batch_writer == BatchWriterId{};
  const Shard* shard = engine.catalog.find(attachment.shard);
  return shard != nullptr && shard->staging == attachment.epoch;
}

/// Logs the pieces and makes them visible, all in one instant.
Task<Result<>> log_pieces(Engine& engine, Attachment& attachment, Range range,
                          std::span<const Piece> pieces) {
  Backlog added{.entries = pieces.size()};
  for (const Piece& piece : pieces) {
    if (!piece.is_hole()) added.bytes += piece.packed.stored.size() + kChunkOverheadBytes;
  }
  // Zeroing is the way out of a full store, unless it is so small that it only splits extents.
  const auto frees_space = [](const Piece& piece) {
    return piece.is_hole() && piece.range.length >= kLeastFreeingBytes;
  };
  const Tier tier = std::ranges::all_of(pieces, frees_space) ? Tier::freeing : Tier::write;
  Demand demand{attachment.volume,
                writes_to_staging(engine, attachment),
                0,
                tier,
                added,
                attachment.batch_writer != BatchWriterId{}};
  for (const Piece& piece : pieces) {
    if (tier == Tier::freeing || !piece.is_hole()) demand.length += piece.range.length;
  }
  const auto is_held = [&] {
    return engine.pauses.holds(attachment.shard) || !is_allowed(engine, demand);
  };
  FairQueue::Turn turn(engine.queue, attachment.flow, FairQueue::Kind::write, added.bytes);
  co_await turn;
  while (is_held() || !engine.admission.admits(tier, added.bytes, is_reserved(engine, demand))) {
    if (is_held() || engine.log.has_room()) turn.end();
    co_await engine.pauses.await_end(attachment.shard);
    VARVE_CO_TRY(co_await await_allowance(engine, demand));
    VARVE_CO_TRY(co_await engine.admission.admit(tier, added.bytes, is_reserved(engine, demand)));
    if (!is_held()) break;
  }
  const Result<VolumeAt> target = write_target(engine, attachment, range);
  if (!target) co_return failure_of(target);
  VARVE_ASSERT(target->epoch >= target->volume->shard->staging);
  if (is_granted(engine, demand)) {
    engine.grants.use(demand.volume, cost_of(added));
  } else if (is_reserved(engine, demand)) {
    added.reserved = cost_of(added);
  }

  for (const Piece& piece : pieces) {
    Write write{target->volume->id, {.range = piece.range, .birth = target->epoch}};
    if (!piece.is_hole()) {
      write.extent.kind = Extent::Kind::data;
      write.extent.chunk = piece.packed.chunk;
    }
    const DeviceOffset address = engine.log.append(write, piece.packed.stored);
    if (write.extent.is_data()) write.extent.chunk.address = address;
    engine.catalog.record_write(*target->volume, write.extent);
  }
  // What follows a batch's write is its seal, which should share the sync.
  if (!demand.is_to_batch) engine.log.end_write();
  engine.schedule.add(added);
  engine.cache.shrink();
  if (turn.must_write_out()) co_await engine.log.push();
  co_return engine.media.writable();
}

}  // namespace

Task<Result<>> write_data(Engine& engine, Attachment& attachment, std::uint64_t offset,
                          Bytes data) {
  const Range whole{offset, data.size()};
  const Result<VolumeAt> target = write_target(engine, attachment, whole);
  if (!target) co_return failure_of(target);
  CodecSettings settings = codec_settings_for(target->volume->settings.packing());

  for (std::uint64_t at = offset; at < whole.end();) {
    const bool is_last = whole.end() - at <= kMaxWriteSliceBytes;
    const Range slice =
        between(at, is_last ? whole.end() : round_down(at + kMaxWriteSliceBytes, kWindowBytes));
    const Buffer scratch(slice.length);
    Pieces pieces;
    RawStreak streak = attachment.raw_streak;  // A worker must have its own.
    const auto pack = [&] {
      pack_pieces(settings, streak, slice, data.subspan(at - offset, slice.length), scratch.bytes(),
                  pieces);
    };
    if (slice.length < min_offload_bytes(settings)) {
      pack();
    } else {
      const std::function<void()> work = pack;
      const int acceleration = engine.pace.begin_job(engine.executor.now());
      if (settings.is_adaptive) settings.level = acceleration;
      co_await engine.executor.offload(work);
      engine.pace.end_job(engine.executor.now());
    }
    attachment.raw_streak = streak;
    VARVE_CO_TRY(co_await log_pieces(engine, attachment, slice, pieces));
    at = slice.end();
  }
  co_return Result<>();
}

Task<Result<>> write_stored(Engine& engine, Attachment& attachment, Bytes bundle) {
  const Result<BundleSummary> summary = summarize_bundle(bundle);
  if (!summary) co_return failure_of(summary);
  VARVE_CO_TRY(write_target(engine, attachment, summary->hull));
  Result<> verdict;
  const std::function<void()> verify = [&] { verdict = verify_bundle(bundle); };
  if (summary->data_bytes <= kWindowBytes) {
    verify();
  } else {
    co_await engine.executor.offload(verify);
  }
  VARVE_CO_TRY(verdict);

  BundleDecoder decoder(bundle);
  for (std::optional<Piece> piece = decoder.next(); piece;) {
    Pieces slice;
    for (std::size_t bytes = 0; piece && slice.size() < kMaxSlicePieces; piece = decoder.next()) {
      bytes += piece->packed.stored.size();
      if (bytes > kMaxWriteSliceBytes) break;
      slice.push_back(*piece);
    }
    VARVE_CO_TRY(co_await log_pieces(engine, attachment, summary->hull, slice));
  }
  co_return Result<>();
}

Task<Result<>> write_hole(Engine& engine, Attachment& attachment, Range range) {
  VARVE_CO_TRY(write_target(engine, attachment, range));
  if (range.length == 0) co_return Result<>();
  const std::array<Piece, 1> hole{Piece{.range = range}};
  co_return co_await log_pieces(engine, attachment, range, hole);
}

}  // namespace varve
