// The calls of a Disk that an import makes.

#include "store/disk.h"
#include "store/engine/commands.h"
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
                 .import_mark = mark}};
  };
  co_return co_await carry_out(engine, plan);
}

}  // namespace

Result<> Disk::claim_for_import(bool force) {
  Attachment& self = *attachment_;
  const Result<View> view = engine_.attachments.view(self);
  if (!view) return failure_of(view);
  if (self.kind != Attachment::Kind::staging || self.batch_writer != BatchWriterId{}) {
    return fail(Errc::not_permitted, "an import goes to the staging epoch");
  }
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
