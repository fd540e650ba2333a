// The calls of a Store that log a command. Each plans it at the instant when it takes effect.

#include "store/engine/commands.h"
#include "store/engine/lookup.h"
#include "store/epoch/round_rules.h"
#include "store/store.h"

namespace varve {
namespace {

Command volume_command(Command::Kind kind, const Volume& volume) {
  return {.kind = kind, .shard = volume.shard->id, .volume = volume.id};
}

/// The writable exports of a shard whose contents change when `epoch` and all after it go.
Attachments::Filter aborted_with(const Shard& shard, Epoch epoch) {
  const bool takes_staging = epoch <= shard.staging;
  const Epoch first = takes_staging ? next(shard.hce) : epoch;
  return [id = shard.id, takes_staging, first](const Attachment& open) {
    if (open.shard != id || open.kind == Attachment::Kind::snapshot) return false;
    return open.kind == Attachment::Kind::staging ? takes_staging : open.epoch >= first;
  };
}

Result<Plan> plan_abort(const Catalog& catalog, const std::string& name, std::optional<Epoch> epoch,
                        bool force) {
  return find_shard(catalog, name).and_then([&](const Shard* shard) -> Result<Plan> {
    const Epoch first = epoch.value_or(shard->staging);
    if (!force && abort_takes_round(*shard, first) && shard->group.round.value().is_prepared) {
      return round_in_doubt(*shard);
    }
    return Plan{{.kind = Command::Kind::abort, .shard = shard->id, .epoch = first},
                aborted_with(*shard, first),
                force};
  });
}

}  // namespace

Task<Result<>> Store::create(CreateOptions options) {
  return carry_out(*engine_, [=, this] { return plan_create(engine_->catalog, options); });
}

Task<Result<>> Store::clone(ExportName snapshot, std::string new_name, std::string shard) {
  return carry_out(*engine_, [=, &catalog = engine_->catalog]() -> Result<Plan> {
    const Result<VolumeAt> origin = find_volume_at(catalog, snapshot);
    if (!origin) return failure_of(origin);
    const Volume& volume = *origin->volume;
    Plan plan = plan_create(catalog, {new_name, volume.size_at(origin->epoch), shard});
    plan.command.volume_settings = volume.settings.only(Setting::Scope::volume);
    plan.command.origin = volume.id;
    plan.command.epoch = origin->epoch;
    return plan;
  });
}

Task<Result<>> Store::remove(std::string name, bool force) {
  return carry_out(*engine_, [=, &catalog = engine_->catalog]() -> Result<Plan> {
    VARVE_TRY(check_name(name));
    const Result<Volume*> found = find_volume(catalog, name);
    if (!found) return failure_of(found);
    const Volume& volume = **found;
    const Shard& shard = *volume.shard;
    const bool is_last = shard.live_volumes().size() == 1;
    if (is_last && shard.hce != Epoch{} && !force) {
      return fail(Errc::busy,
                  "{} has snapshots, which would go with it; `varve send` copies them to another "
                  "store, and --force removes them all",
                  quote(name));
    }
    const auto displaces = [id = volume.id](const Attachment& open) { return open.volume == id; };
    return Plan{volume_command(Command::Kind::remove, volume), displaces, force};
  });
}

Task<Result<>> Store::resize(std::string name, std::uint64_t size_bytes, bool force) {
  return carry_out(*engine_, [=, &catalog = engine_->catalog]() -> Result<Plan> {
    const Result<Volume*> found = find_volume(catalog, name);
    if (!found) return failure_of(found);
    const Volume& volume = **found;
    Plan plan{.command = volume_command(Command::Kind::resize, volume), .force = force};
    plan.command.size_bytes = size_bytes;
    if (size_bytes == 0 || size_bytes >= volume.size()) return plan;
    if (!force) {
      return fail(Errc::invalid, "{} has {} bytes, and shrinking it discards its end; use --force",
                  quote(volume.name), volume.size());
    }
    plan.displaces = [id = volume.id](const Attachment& open) {
      return open.volume == id && open.kind != Attachment::Kind::snapshot;
    };
    return plan;
  });
}

Task<Result<>> Store::set(std::string name, Settings settings, bool marks_complete) {
  return carry_out(*engine_, [=, &catalog = engine_->catalog]() -> Result<Plan> {
    const Result<Volume*> volume = find_volume(catalog, name);
    if (marks_complete && !volume) return failure_of(volume);
    return find_shard(catalog, name).map([&](const Shard* shard) {
      return Plan{{.kind = Command::Kind::set,
                   .shard = shard->id,
                   .volume = volume ? (*volume)->id : VolumeId{},
                   .volume_settings = settings.only(Setting::Scope::volume),
                   .shard_settings = settings.only(Setting::Scope::shard),
                   .import_mark = marks_complete ? Command::ImportMark::complete
                                                 : Command::ImportMark::unchanged}};
    });
  });
}

Task<Result<Epoch>> Store::commit(std::string name, CommitOptions options) {
  const std::function plan = [&]() -> Result<Plan> {
    if (options.flush_only && !options.label.empty()) {
      return fail(Errc::invalid, "a flush-only commit makes no snapshot, so it takes no label");
    }
    return find_shard(engine_->catalog, name).map([&](const Shard* shard) {
      return Plan{{.kind = options.flush_only ? Command::Kind::close : Command::Kind::commit,
                   .shard = shard->id,
                   .epoch = options.epoch.value_or(shard->staging),
                   .name = options.label,
                   .time = engine_->executor.wall_time(),
                   .nonce = engine_->executor.random()}};
    });
  };
  const Result<Command> command = co_await execute(*engine_, plan);
  co_return command.map([](const Command& done) { return done.epoch; });
}

Task<Result<>> Store::abort(std::string name, std::optional<Epoch> epoch, bool force) {
  return carry_out(*engine_,
                   [=, this] { return plan_abort(engine_->catalog, name, epoch, force); });
}

Task<Result<>> Store::rollback(std::string name, std::optional<Epoch> to, bool force) {
  return carry_out(*engine_, [=, &catalog = engine_->catalog]() -> Result<Plan> {
    Result<Plan> plan = plan_abort(catalog, name, std::nullopt, force);
    if (plan && to) {
      plan->command.kind = Command::Kind::rollback;
      plan->command.epoch = *to;
    }
    return plan;
  });
}

Task<Result<>> Store::slip(std::string name, Epoch before) {
  return carry_out(*engine_, [=, &catalog = engine_->catalog]() -> Result<Plan> {
    return find_shard(catalog, name).map([&](const Shard* shard) {
      return Plan{{.kind = Command::Kind::slip, .shard = shard->id, .epoch = before}};
    });
  });
}

Task<Result<>> Store::drop(ExportName snapshot) {
  return carry_out(*engine_, [=, &catalog = engine_->catalog]() -> Result<Plan> {
    const Result<Shard*> shard = find_shard(catalog, snapshot.name);
    if (!shard) return failure_of(shard);
    // By number, dropping what is gone already succeeds.
    const Result<Epoch> epoch = snapshot.kind == ExportName::Kind::snapshot
                                    ? snapshot.epoch
                                    : find_snapshot(**shard, snapshot);
    if (!epoch) return failure_of(epoch);
    return Plan{{.kind = Command::Kind::drop, .shard = (*shard)->id, .epoch = *epoch}};
  });
}

Task<Result<>> Store::note(std::string name, std::string key, Note note) {
  const Result<Shard*> shard = find_shard(engine_->catalog, name);
  if (shard && (*shard)->notes.contains(key) && (*shard)->notes.at(key) == note) {
    co_return co_await durable_reply(*engine_, Result<>());
  }
  const std::function plan = [&] {
    return find_shard(engine_->catalog, name).map([&](const Shard* found) {
      return Plan{{.kind = Command::Kind::note,
                   .shard = found->id,
                   .epoch = note.snapshot,
                   .name = key,
                   .text = note.text}};
    });
  };
  co_return co_await carry_out(*engine_, plan);
}

}  // namespace varve
