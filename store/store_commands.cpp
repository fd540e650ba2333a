// The calls of a Store that log a command. Each plans it at the instant when it takes effect.
// Those for clones and for deleting have files of their own.

#include "store/engine/commands.h"
#include "store/engine/lookup.h"
#include "store/epoch/rewind.h"
#include "store/epoch/round_rules.h"
#include "store/store.h"

namespace varve {
namespace {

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

Result<Plan> plan_for_snapshot(const Catalog& catalog, Command::Kind kind, const ExportName& name) {
  return find_shard(catalog, name.name).and_then([&](const Shard* shard) {
    return find_snapshot(*shard, name).map([&](Epoch epoch) {
      return Plan{{.kind = kind, .shard = shard->id, .epoch = epoch}};
    });
  });
}

/// `name` is a volume or a shard.
Result<> check_has_one_writer(const Engine& engine, const std::string& name) {
  const Result<Shard*> shard = find_shard(engine.catalog, name);
  VARVE_TRY(shard);
  for (const Volume* volume : (*shard)->live_volumes()) {
    if (volume->name != name && engine.catalog.live_volumes.contains(name)) continue;
    const std::vector<WriterIdentity> writers = engine.attachments.writers_of(volume->id);
    if (writers.size() < 2) continue;
    return fail(Errc::busy, "both {} and {} have {} open for writing; disconnect all but one first",
                writers[0].description, writers[1].description, quote(volume->name));
  }
  return {};
}

}  // namespace

Task<Result<>> Store::create(CreateOptions options) {
  options.lineage = Lineage::from_random(engine_->executor.random());
  return carry_out(*engine_, actor_, [=, this] { return plan_create(engine_->catalog, options); });
}

Task<Result<>> Store::rename(std::string name, std::string new_name) {
  return carry_out(*engine_, actor_, [=, &catalog = engine_->catalog]() -> Result<Plan> {
    VARVE_TRY(check_name(name));
    const Result<Volume*> found = find_volume(catalog, name);
    if (!found) return failure_of(found);
    const Volume& volume = **found;
    if (new_name == name) return fail(Errc::exists, "{} has that name already", quote(name));
    Plan plan{volume_command(Command::Kind::rename, volume)};
    plan.command.name = new_name;
    plan.command.shard_name = volume.shard->name == name ? new_name : volume.shard->name;
    plan.command.lineage = {volume.lineage.id, volume.shard->staging};
    return plan;
  });
}

Task<Result<>> Store::follow(std::string name, CreateOptions original) {
  return carry_out(*engine_, actor_, [=, &catalog = engine_->catalog] {
    return find_volume(catalog, name).map([&](const Volume* volume) {
      Plan plan{volume_command(Command::Kind::rename, *volume)};
      plan.command.name = original.name;
      plan.command.shard_name = original.shard;
      plan.command.lineage = original.lineage;
      return plan;
    });
  });
}

Task<Result<>> Store::resize(std::string name, std::uint64_t size_bytes, bool force) {
  return carry_out(*engine_, actor_, [=, &catalog = engine_->catalog]() -> Result<Plan> {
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
  return carry_out(*engine_, actor_, [=, this, &catalog = engine_->catalog]() -> Result<Plan> {
    const Result<Volume*> volume = find_volume(catalog, name);
    if (marks_complete && !volume) return failure_of(volume);
    if (settings.get(kExclusive)) VARVE_TRY(check_has_one_writer(*engine_, name));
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

Task<Result<std::string>> Store::evict(std::string name) {
  const std::function make_plan = [&]() -> Result<Plan> {
    const Result<Volume*> found = find_volume(engine_->catalog, name);
    VARVE_TRY(found);
    const Volume& volume = **found;
    if (!volume.settings.get(kExclusive)) {
      return fail(Errc::invalid, "{} is not exclusive, so no client keeps others from it",
                  quote(name));
    }
    const auto writes = [id = volume.id](const Attachment& open) {
      return open.volume == id && open.kind != Attachment::Kind::snapshot && !open.is_read_only;
    };
    Plan plan{volume_command(Command::Kind::evict, volume), writes, true};
    const std::vector<WriterIdentity> writers = engine_->attachments.writers_of(volume.id);
    const WriterIdentity writer =
        writers.empty() ? volume.last_writer.value_or(WriterIdentity{}) : writers.front();
    plan.command.nonce = writer.id;
    plan.command.text = writer.description;
    return plan;
  };
  const Result<Command> command = co_await execute(*engine_, actor_, make_plan);
  co_return command.map([](const Command& done) { return done.text; });
}

Task<Result<>> Store::readmit(std::string name) {
  return carry_out(*engine_, actor_, [=, &catalog = engine_->catalog] {
    return find_volume(catalog, name).map([](const Volume* volume) {
      Plan plan{volume_command(Command::Kind::evict, *volume)};
      plan.command.flag = true;
      return plan;
    });
  });
}

Task<Result<>> Store::configure(Settings settings) {
  return carry_out(*engine_, actor_,
                   [own = settings.only(Setting::Scope::store)]() -> Result<Plan> {
                     return Plan{{.kind = Command::Kind::configure, .shard_settings = own}};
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
                   .nonce = engine_->executor.random(),
                   .flag = options.moves_label}};
    });
  };
  const Result<Command> command = co_await execute(*engine_, actor_, plan);
  co_return command.map([](const Command& done) { return done.epoch; });
}

Task<Result<>> Store::abort(std::string name, std::optional<Epoch> epoch, bool force) {
  return carry_out(*engine_, actor_,
                   [=, this] { return plan_abort(engine_->catalog, name, epoch, force); });
}

Task<Result<>> Store::rollback(std::string name, std::optional<Epoch> to, bool force) {
  return carry_out(*engine_, actor_, [=, &catalog = engine_->catalog]() -> Result<Plan> {
    Result<Plan> plan = plan_abort(catalog, name, std::nullopt, force);
    if (plan && to) {
      plan->command.kind = Command::Kind::rollback;
      plan->command.epoch = *to;
      VARVE_TRY(check_follows_no_reset(catalog.shards.at(plan->command.shard), *to));
    }
    return plan;
  });
}

Task<Result<>> Store::rewind(ExportName snapshot, std::optional<std::uint64_t> hce_nonce) {
  return carry_out(*engine_, actor_, [=, &catalog = engine_->catalog]() -> Result<Plan> {
    Result<Plan> plan = plan_for_snapshot(catalog, Command::Kind::rewind, snapshot);
    if (!plan) return plan;
    const Shard& shard = catalog.shards.at(plan->command.shard);
    const Epoch target = plan->command.epoch;
    if ((snapshot.nonce && shard.snapshots.at(target).nonce != *snapshot.nonce) ||
        (hce_nonce && shard.snapshots.at(shard.hce).nonce != *hce_nonce)) {
      return fail(Errc::busy, "the snapshots of {} have changed meanwhile", quote(shard.name));
    }
    plan->force = true;
    plan->displaces = [&catalog, &shard, target](const Attachment& open) {
      if (open.shard != shard.id) {
        return rests_on_later_snapshot(catalog, catalog.volumes.at(open.volume), shard, target);
      }
      return open.kind != Attachment::Kind::snapshot ||
             open.held_snapshots.upper_bound(target) != open.held_snapshots.end();
    };
    return plan;
  });
}

Task<Result<>> Store::label(ExportName snapshot, std::string label, bool moves) {
  return carry_out(*engine_, actor_, [=, &catalog = engine_->catalog] {
    return plan_for_snapshot(catalog, Command::Kind::label, snapshot).map([&](Plan plan) {
      plan.command.name = label;
      plan.command.flag = moves;
      return plan;
    });
  });
}

Task<Result<>> Store::protect(ExportName snapshot, bool is_protected) {
  return carry_out(*engine_, actor_, [=, &catalog = engine_->catalog] {
    return plan_for_snapshot(catalog, Command::Kind::protect, snapshot).map([&](Plan plan) {
      plan.command.flag = is_protected;
      return plan;
    });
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
  co_return co_await carry_out(*engine_, actor_, plan);
}

}  // namespace varve
