#include "tests/sim/run/workload.h"

#include <algorithm>

#include "tests/sim/run/violation.h"

namespace varve::sim {
namespace {

constexpr std::size_t kMaxClients = 6;

bool collides(const Plan& plan, const Call& call) {
  return std::ranges::any_of(plan.lanes, [&](const std::vector<Call>& lane) {
    return std::ranges::any_of(lane, [&](const Call& other) {
      return !other.is_read() && intersect(other.range, call.range).length > 0 &&
             other.client->target.volume == call.client->target.volume;
    });
  });
}

/// Nothing shows on which side of these the other command of a pair fell.
bool hides_its_turn(const Command& command) {
  return command.flush_only || command.verb == Verb::begin || command.verb == Verb::lease ||
         command.verb == Verb::split || command.verb == Verb::reset ||
         command.verb == Verb::rewind || command.verb == Verb::evict ||
         command.verb == Verb::rename || may_leave_no_sign(command.verb);
}

}  // namespace

Style Style::pick(Random& random) {
  using Number = std::uint64_t;
  Style style;
  style.max_write_bytes =
      random.one_of<Number>({300, 4 * kKiB, 40 * kKiB, 150 * kKiB, 150 * kKiB, kMaxWriteBytes});
  style.max_calls_per_lane = style.max_write_bytes <= 4 * kKiB ? 60 : 8;
  style.busy_bytes = random.one_of<Number>({16 * kKiB, 200 * kKiB, 600 * kKiB, 2 * kMiB});
  style.incompressible_percent = random.one_of<Number>({10, 50, 95});
  style.flush_percent = random.one_of<Number>({0, 2, 10, 30});
  style.flushes_each_write = random.percent(15);
  style.zero_percent = random.one_of<Number>({0, 3, 20});
  style.future_percent = random.one_of<Number>({0, 30, 70});
  style.command_percent = random.one_of<Number>({10, 40, 80});
  style.max_volumes = random.between(1, 5);
  style.max_snapshots = random.between(2, 7);
  for (Number& weight : style.verb_weights) weight = random.one_of<Number>({0, 2, 2, 6});
  style.verb_weights.at(raw(Verb::commit)) = random.one_of<Number>({4, 12, 24});
  style.verb_weights.at(raw(Verb::create)) += 2;
  // These mostly come as the next step of a lease or a round, and are refused out of turn.
  for (const Verb verb : {Verb::shape, Verb::retire, Verb::save_token, Verb::deliver, Verb::seal,
                          Verb::decide, Verb::cancel, Verb::lease, Verb::grow}) {
    style.verb_weights.at(raw(verb)) /= 4;
  }
  for (const Verb verb :
       {Verb::rename, Verb::label, Verb::protect, Verb::rewind, Verb::evict, Verb::configure}) {
    style.verb_weights.at(raw(verb)) /= 2;
  }
  style.verb_weights.at(raw(Verb::begin)) *= 2;
  // Together these two end an import as often as one begins.
  style.verb_weights.at(raw(Verb::finish_import)) /= 2;
  style.verb_weights.at(raw(Verb::mark_complete)) /= 2;
  style.bundle_percent = random.one_of<Number>({0, 10, 60});
  style.lease_percent = random.one_of<Number>({0, 0, 1, 5});
  return style;
}

bool Workload::is_full() const { return rig_.store().info().free_bytes < 512 * kKiB; }

Source Workload::fresh_data(std::uint64_t offset, DataKind data_kind) {
  return Source::data(writes_++, offset, data_kind, rig_.random());
}

void Workload::connect_one(const Model& model, std::list<Client>& clients) {
  Random& random = rig_.random();
  const auto& [name, volume] = random.pick(model.volumes);
  const Model::Shard& shard = model.shards.at(volume.shard);
  if (!shard.snapshots.empty() && random.percent(25)) {
    const auto& [epoch, snapshot] = random.pick(shard.snapshots);
    if (snapshot.image.empty()) return;
    const auto& [held, version] = random.pick(snapshot.image);
    connect_reader(rig_, clients, {held, ExportName::Kind::snapshot, epoch}, version.data);
    return;
  }
  std::optional<Target> target = model.staging_of(name);
  if (!target) return;
  if (shard.round && shard.round->is_batch() && random.percent(60)) {
    target->batch_writer = shard.round->writer;
  } else if (!shard.lease && random.percent(style_.future_percent)) {
    target->epoch = Epoch{raw(shard.staging) + random.below(4)};
  }
  if (model.is_open(*target)) connect(rig_, clients, *target);
}

void Workload::shuffle_clients(const Model& model, std::list<Client>& clients) {
  Random& random = rig_.random();
  clients.remove_if([&](const Client&) { return random.percent(15); });
  for (const Client& client : clients) {
    if (client.frozen || !random.percent(20)) continue;
    client.disk->follow_growth();
    require(client.disk->size() == model.volumes.at(client.target.volume).staging.size,
            "{} does not follow its volume's growth", client.target.volume);
  }
  const std::uint64_t wanted = model.volumes.empty() ? 0 : random.between(1, kMaxClients);
  for (std::size_t tries = clients.size(); tries < wanted; ++tries) connect_one(model, clients);
}

Range Workload::pick_range(std::uint64_t size, std::uint64_t max_length) {
  Random& random = rig_.random();
  const std::uint64_t busy = std::min(size, style_.busy_bytes);
  std::uint64_t offset = random.below(busy);
  if (random.percent(15)) offset += size - busy;
  if (random.percent(style_.max_write_bytes <= kBlockBytes ? 30 : 3)) offset = random.below(size);
  std::uint64_t length =
      random.percent(50) ? random.skewed(max_length) : random.between(1, max_length);
  const auto alignment = random.one_of<std::uint64_t>({1, 1, 512, 4096, 16 * kKiB});
  if (alignment <= max_length) {
    offset -= offset % alignment;
    length = std::max(alignment, length - length % alignment);
  }
  return intersect({offset, length}, {0, size});
}

Call Workload::pick_call(Client& client) {
  Random& random = rig_.random();
  const std::uint64_t size = client.disk->size();
  if (client.frozen || random.percent(12)) {
    const bool is_bundle = random.percent(style_.bundle_percent);
    return {is_bundle ? Call::Kind::read_bundle : Call::Kind::read, &client,
            pick_range(size, 100 * kKiB)};
  }
  if (random.percent(style_.flush_percent)) return {Call::Kind::flush, &client};
  if (random.percent(style_.zero_percent)) {
    const std::uint64_t most = random.percent(5) ? size : 2 * style_.max_write_bytes;
    return {Call::Kind::zero, &client, pick_range(size, most), fresh_hole()};
  }
  const Range range = pick_range(size, style_.max_write_bytes);
  if (random.percent(style_.bundle_percent)) return pick_bundle(client, range);
  return {Call::Kind::write, &client, range, fresh_data(range.offset, pick_data_kind())};
}

DataKind Workload::pick_data_kind() {
  Random& random = rig_.random();
  if (random.percent(style_.incompressible_percent)) return DataKind::incompressible;
  return random.one_of(
      {DataKind::compressible, DataKind::compressible, DataKind::patchy, DataKind::zeroes});
}

Call Workload::pick_bundle(Client& client, Range range) {
  Random& random = rig_.random();
  Call call{.kind = Call::Kind::write_bundle,
            .client = &client,
            .range = range,
            .is_forged = random.percent(3)};
  // The store logs a bundle of very many pieces in several steps.
  const std::uint64_t most = random.percent(3) ? (range.length / 150) + 1 : range.length;
  for (std::uint64_t at = range.offset; at < range.end();) {
    const Range part = intersect({at, random.between(1, most)}, range);
    at = part.end();
    if (!call.parts.empty() && random.percent(15)) continue;
    call.parts.push_back(
        {part, random.percent(15) ? fresh_hole() : fresh_data(part.offset, pick_data_kind())});
  }
  return call;
}

void Workload::add_chore(const Model& model, Plan& plan) {
  Random& random = rig_.random();
  const bool may_pause = !model.shards.empty() &&
                         (plan.commands.empty() || plan.commands[0].command.verb == Verb::begin);
  if (may_pause && random.percent(plan.commands.empty() ? 2 : 40)) {
    plan.chore = Chore::pause;
    plan.paused = random.pick(model.shards).first;
  } else if (random.percent(8)) {
    plan.chore = random.one_of({Chore::await_idle, Chore::await_idle, Chore::idle,
                                random.one_of({Chore::check, Chore::scrub})});
  }
}

void Workload::add_command(const Model& model, std::list<Client>& clients, Plan& plan) {
  Random& random = rig_.random();
  const Command command = pick_command(model, style_, is_full(), random);
  const bool makes_way = !command.force && random.percent(80);
  clients.remove_if([&](const Client& client) {
    // A holder gives a volume its size before it opens it.
    // The model knows a client's volume by its name, so a rename comes between two clients too.
    const bool is_shaped = (command.verb == Verb::shape || command.verb == Verb::rename) &&
                           command.name == client.target.volume;
    return !client.frozen &&
           (is_shaped || (makes_way && model.disconnects(command, client.target)));
  });
  plan.commands.push_back({command});
}

Plan Workload::plan_burst(const Model& model, std::list<Client>& clients) {
  Random& random = rig_.random();
  shuffle_clients(model, clients);
  Plan plan;
  if (model.volumes.empty() || random.percent(style_.command_percent)) {
    add_command(model, clients, plan);
  }
  add_chore(model, plan);
  for (std::uint64_t lanes = random.below(5); lanes > 0 && !clients.empty(); --lanes) {
    plan.lanes.emplace_back();
    for (std::uint64_t calls = random.between(1, style_.max_calls_per_lane); calls > 0; --calls) {
      Call call = pick_call(random.pick(clients));
      if (!plan.commands.empty() && !call.is_read() && collides(plan, call)) continue;
      const Call& added = plan.lanes.back().emplace_back(std::move(call));
      if (style_.flushes_each_write && added.kind == Call::Kind::write) {
        plan.lanes.back().push_back({Call::Kind::flush, added.client});
      }
    }
  }
  return plan;
}

Plan Workload::plan_pair(const Model& model) {
  Plan plan;
  while (plan.commands.size() < 2) {
    const Command command = pick_command(model, style_, false, rig_.random());
    // Two new volumes could take one name, or a name that the other command has just set free.
    const bool adds_volume =
        command.verb == Verb::create || command.verb == Verb::clone || command.verb == Verb::shape;
    // An importer is a client, and so may make the other command fail.
    if (is_import_verb(command.verb)) continue;
    if (!hides_its_turn(command) && (plan.commands.empty() || !adds_volume)) {
      plan.commands.push_back({command});
    }
  }
  return plan;
}

std::vector<Command> Workload::plan_lease(const Model& model) {
  Random& random = rig_.random();
  if (model.volumes.empty() || !random.percent(style_.lease_percent)) return {};
  const auto& [name, volume] = random.pick(model.volumes);
  if (model.lease_on(name) != nullptr) return {};
  std::vector<Command> commands;
  if (random.percent(60)) commands.push_back({.verb = Verb::abort, .name = name, .force = true});
  if (random.percent(70)) commands.push_back({.verb = Verb::commit, .name = name});
  commands.push_back({.verb = Verb::lease,
                      .name = name,
                      .shard = volume.shard,
                      .size_bytes = volume.staging.size,
                      .nonce = random.next()});
  return commands;
}

}  // namespace varve::sim
