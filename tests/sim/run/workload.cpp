#include "tests/sim/run/workload.h"

#include <algorithm>

namespace varve::sim {
namespace {

constexpr std::size_t kMaxClients = 6;

bool collides(const Plan& plan, const Call& call) {
  return std::ranges::any_of(plan.lanes, [&](const std::vector<Call>& lane) {
    return std::ranges::any_of(lane, [&](const Call& other) {
      return other.kind != Call::Kind::read && intersect(other.range, call.range).length > 0 &&
             other.client->target.volume == call.client->target.volume;
    });
  });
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
  style.verb_weights.at(raw(Verb::grow)) /= 4;
  return style;
}

bool Workload::is_full() const { return rig_.store().info().free_bytes < 512 * kKiB; }

Source Workload::fresh_data(std::uint64_t offset, Texture texture) {
  return Source::data(writes_++, offset, texture, rig_.random());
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
  } else if (random.percent(style_.future_percent)) {
    connect(rig_, clients, {name, Epoch{raw(shard.staging) + random.below(4)}});
  } else {
    connect(rig_, clients, {name});
  }
}

void Workload::shuffle_clients(const Model& model, std::list<Client>& clients) {
  Random& random = rig_.random();
  clients.remove_if([&](const Client&) { return random.percent(15); });
  const std::uint64_t wanted = random.between(1, kMaxClients);
  while (!model.volumes.empty() && clients.size() < wanted) connect_one(model, clients);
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
    return {Call::Kind::read, &client, pick_range(size, 100 * kKiB)};
  }
  if (random.percent(style_.flush_percent)) return {Call::Kind::flush, &client};
  if (random.percent(style_.zero_percent)) {
    const std::uint64_t most = random.percent(5) ? size : 2 * style_.max_write_bytes;
    return {Call::Kind::zero, &client, pick_range(size, most), fresh_hole()};
  }
  const Range range = pick_range(size, style_.max_write_bytes);
  const Texture texture = random.percent(style_.incompressible_percent)
                              ? Texture::incompressible
                              : random.one_of({Texture::compressible, Texture::compressible,
                                               Texture::patchy, Texture::zeroes});
  return {Call::Kind::write, &client, range, fresh_data(range.offset, texture)};
}

Chore Workload::pick_chore() {
  Random& random = rig_.random();
  if (!random.percent(8)) return Chore::none;
  return random.one_of({Chore::settle, Chore::settle, Chore::idle, Chore::check});
}

Plan Workload::plan_round(const Model& model, std::list<Client>& clients) {
  Random& random = rig_.random();
  shuffle_clients(model, clients);
  Plan plan{.chore = pick_chore()};
  if (model.volumes.empty() || random.percent(style_.command_percent)) {
    const Command command = pick_command(model, style_, is_full(), random);
    if (!command.force && random.percent(80)) {
      clients.remove_if([&](const Client& client) {
        return !client.frozen && model.disconnects(command, client.target);
      });
    }
    plan.commands.push_back({command});
  }
  for (std::uint64_t lanes = random.below(5); lanes > 0 && !clients.empty(); --lanes) {
    plan.lanes.emplace_back();
    for (std::uint64_t calls = random.between(1, style_.max_calls_per_lane); calls > 0; --calls) {
      Call call = pick_call(random.pick(clients));
      if (!plan.commands.empty() && call.kind != Call::Kind::read && collides(plan, call)) continue;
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
    // Nothing shows on which side of a flush-only commit the other command fell. Two new volumes
    // could take one name, or a name that the other command has just set free.
    const bool adds_volume = command.verb == Verb::create || command.verb == Verb::clone;
    if (!command.flush_only && (plan.commands.empty() || !adds_volume)) {
      plan.commands.push_back({command});
    }
  }
  return plan;
}

}  // namespace varve::sim
