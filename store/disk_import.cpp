// The calls of a Disk that an import makes.

#include "store/chunk/bundle.h"
#include "store/disk.h"
#include "store/engine/commands.h"
#include "store/engine/write_path.h"
#include "store/epoch/lease_rules.h"

namespace varve {
namespace {

Task<Result<>> log_import_mark(Engine& engine, const Attachment& importer,
                               Command::ImportMark mark) {
  const std::function plan = [&]() -> Result<Plan> {
    const Result<View> view = engine.attachments.view(importer);
    if (!view) return failure_of(view);
    if (!importer.is_importer) return fail(Errc::not_permitted, "the volume has not been claimed");
    return Plan{{.kind = Command::Kind::set,
                 .shard = importer.shard,
                 .volume = importer.volume,
                 .import_mark = mark,
                 .flag = true}};
  };
  co_return co_await carry_out(engine, importer.actor, plan);
}

/// The bundle without the blocks that equal `old`, which has the plain bytes of its chunks, one
/// after the other. Safe to call on a worker.
Result<Blob> without_unchanged(Bytes bundle, Bytes old, const Packing& packing) {
  BundleEncoder changed;
  Blob window(kWindowBytes);
  BundleDecoder decoder(bundle);
  while (const std::optional<BundlePiece> piece = decoder.next()) {
    if (piece->is_hole()) {
      changed.add(*piece);
      continue;
    }
    const Range range = piece->range;
    const MutableBytes plain = MutableBytes(window).first(range.length);
    VARVE_TRY(unpack_piece(*piece, plain));
    std::vector<Range> runs;
    for_each_part(range, kBlockBytes, [&](Range block) {
      const std::size_t at = block.offset - range.offset;
      if (are_same_bytes(plain.subspan(at, block.length), old.subspan(at, block.length))) return;
      if (runs.empty() || runs.back().end() != block.offset) runs.push_back({block.offset, 0});
      runs.back().length += block.length;
    });
    old = old.subspan(range.length);
    for (const Range run : runs) {
      const CodecSettings like_piece{.codec = piece->packed.chunk.codec,
                                     .min_saving_percent = packing.min_saving_percent};
      if (run == range) changed.add(*piece);
      if (run != range) {
        changed.add_data(like_piece, run.offset,
                         plain.subspan(run.offset - range.offset, run.length));
      }
    }
  }
  return changed.take();
}

/// The ranges of a well-formed bundle's chunks, with neighbours joined.
std::vector<Range> data_ranges_of(Bytes bundle) {
  std::vector<Range> ranges;
  BundleDecoder decoder(bundle);
  while (const std::optional<BundlePiece> piece = decoder.next()) {
    if (piece->is_hole()) continue;
    if (ranges.empty() || ranges.back().end() != piece->range.offset) {
      ranges.push_back({piece->range.offset, 0});
    }
    ranges.back().length += piece->range.length;
  }
  return ranges;
}

}  // namespace

Task<Result<>> Disk::import_bundle(Bytes bundle) {
  const Result<BundleSummary> summary = summarize_bundle(bundle);
  VARVE_CO_TRY(summary);
  Result<RunList> runs = RunList{};
  if (summary->data_bytes > 0) runs = co_await allocation(summary->hull, 2);
  // What cannot be read is overwritten, since an import is how a damaged volume is restored.
  bool compares = runs && !std::ranges::all_of(runs->runs, &Run::zero);
  const Buffer old(compares ? summary->data_bytes : 0);
  std::size_t filled = 0;
  for (const Range range : data_ranges_of(bundle)) {
    if (!compares) break;
    const Result<> fetched = co_await read(range.offset, old.bytes().subspan(filled, range.length));
    compares = fetched.has_value();
    filled += range.length;
  }
  const Result<View> view = engine_.attachments.view(*attachment_);
  if (!compares || !view) co_return co_await write_stored(engine_, *attachment_, bundle);

  const Packing packing = view->volume->settings.packing();
  Result<Blob> changed;
  const std::function<void()> compare = [&] {
    changed = without_unchanged(bundle, old.bytes(), packing);
  };
  co_await engine_.executor.offload(compare);
  VARVE_CO_TRY(changed);
  if (changed->empty()) co_return Result<>();
  // Many small pieces can take more than a bundle may.
  const Bytes smaller = summarize_bundle(*changed) ? Bytes(*changed) : bundle;
  co_return co_await write_stored(engine_, *attachment_, smaller);
}

Result<> Disk::claim_for_import(bool force) {
  Attachment& self = *attachment_;
  const Result<View> view = engine_.attachments.view(self);
  if (!view) return failure_of(view);
  if (self.kind != Attachment::Kind::staging || self.batch_writer != BatchWriterId{}) {
    return fail(Errc::not_permitted, "an import goes to the staging epoch");
  }
  if (self.is_read_only) return fail(Errc::not_permitted, "the export was opened read-only");
  VARVE_TRY(engine_.takes_writes());
  VARVE_TRY(check_is_holder(*view->volume->shard, LeaseId{}));
  follow_growth();
  if (self.is_importer) return {};
  if (engine_.attachments.has_importer(self.volume)) {
    return fail(Errc::busy, "another import is writing {}; wait for it, or stop it",
                quote(view->volume->name));
  }
  const Attachments::Filter is_rival = [&self](const Attachment& open) {
    return &open != &self && open.volume == self.volume && open.kind != Attachment::Kind::snapshot;
  };
  const Volume& volume = *view->volume;
  // Only an eviction takes an exclusive volume from its writer.
  if (volume.settings.get(kExclusive) || !volume.evicted.empty()) VARVE_TRY(admit_writer());
  if (!force) VARVE_TRY(check_displaces_nobody(engine_, is_rival));
  engine_.attachments.revoke(is_rival, "an import has taken this export over");
  self.is_importer = true;
  self.was_opened_during_import = false;
  // Wakes the watchers among them.
  engine_.commanded.notify_all();
  return {};
}

Task<Result<>> Disk::begin_import() {
  return log_import_mark(engine_, *attachment_, Command::ImportMark::incomplete);
}

Task<Result<>> Disk::finish_import() {
  VARVE_CO_TRY(co_await log_import_mark(engine_, *attachment_, Command::ImportMark::complete));
  attachment_->is_importer = false;
  co_return Result<>();
}

}  // namespace varve
