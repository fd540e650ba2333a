#include "tests/sim/run/plan.h"

#include <algorithm>
#include <array>

#include "iouring/task_group.h"
#include "tests/sim/run/violation.h"

namespace varve::sim {
namespace {

class Performance {
 public:
  Performance(Rig& rig, std::uint64_t& clock) : rig_(rig), clock_(clock) {}

  Task<> run(Plan& plan) {
    TaskGroup group(rig_.executor());
    for (std::vector<Call>& lane : plan.lanes) group.spawn(run_lane(lane));
    for (PlannedCommand& command : plan.commands) group.spawn(run_command(command));
    if (plan.chore != Chore::none) group.spawn(run_chore(plan));
    co_await group.join();
  }

 private:
  [[nodiscard]] auto pause(std::uint64_t most_micros) {
    return rig_.executor().delay(std::chrono::microseconds(rig_.random().skewed(most_micros)));
  }

  void finish(Reply& reply, Result<> result) {
    if (rig_.has_crashed()) return;
    reply.time.ended = ++clock_;
    if (!result) reply.free_bytes = rig_.store().info().free_bytes;
    reply.result = std::move(result);
  }

  static Task<Result<>> write_bundle(Disk& disk, Blob bundle) {
    co_return co_await disk.write_bundle(bundle);
  }

  Task<Result<>> begin(Call& call) {
    Disk& disk = *call.client->disk;
    switch (call.kind) {
      case Call::Kind::write:
        return disk.write(call.range.offset, call.source.bytes(call.range));
      case Call::Kind::zero:
        return disk.zero(call.range);
      case Call::Kind::read:
        call.data = soiled_buffer(call.range.length);
        return disk.read(call.range.offset, call.data.bytes());
      case Call::Kind::write_bundle:
        return write_bundle(disk, encode_bundle(call.parts, call.is_forged, rig_.random()));
      case Call::Kind::read_bundle:
        call.data = soiled_buffer(call.range.length);
        return read_as_bundle(disk, call.range.offset, call.data.bytes());
      default:
        return disk.flush();
    }
  }

  Task<> run_lane(std::vector<Call>& lane) {
    for (Call& call : lane) {
      if (rig_.random().percent(60)) co_await pause(500);
      if (rig_.has_crashed()) break;
      call.reply.time.began = ++clock_;
      if (rig_.is_verbose()) rig_.trace("  {} ...", describe(call));
      const Result<> result = co_await begin(call);
      if (rig_.is_verbose()) rig_.trace("  {}: {}", describe(call), outcome_text(result));
      finish(call.reply, result);
    }
  }

  Task<> run_command(PlannedCommand& planned) {
    co_await pause(1500);
    if (rig_.has_crashed()) co_return;
    planned.reply.time.began = ++clock_;
    rig_.trace("{} ...", describe(planned.command));
    const Result<Receipt> result = co_await execute(rig_.store(), planned.command);
    rig_.trace("{}: {}", describe(planned.command), outcome_text(result));
    planned.receipt = result.value_or(Receipt{});
    finish(planned.reply, result ? Result<>{} : failure_of(result));
  }

  Task<Result<>> check(bool repair) {
    const CheckOptions options{.repair = repair};
    const Result<CheckReport> report = co_await rig_.store().check(options);
    if (!report) co_return failure_of(report);
    if (report->damage.empty()) co_return Result<>{};
    co_return fail(Errc::corrupt, "check found damage: {}", report->damage.front().what);
  }

  Task<Result<>> idle() {
    co_await rig_.executor().sleep(std::chrono::milliseconds(rig_.random().skewed(100'000)));
    co_return Result<>{};
  }

  Task<Result<>> hold_writes(std::string shard) {
    const Rounds rounds = rig_.store().rounds(std::move(shard));
    rounds.pause(std::chrono::seconds(10));
    co_await pause(20'000);
    if (rounds.resume()) co_return Result<>{};
    co_return fail(Errc::invalid, "a pause ended early");
  }

  Task<Result<>> begin_chore(const Plan& plan) {
    switch (plan.chore) {
      case Chore::await_idle:
        return rig_.store().await_idle(std::chrono::milliseconds(rig_.random().skewed(10'000)));
      case Chore::check:
      case Chore::scrub:
        return check(plan.chore == Chore::scrub);
      case Chore::pause:
        return hold_writes(plan.paused);
      case Chore::attach_mirror:
        return rig_.store().attach_mirror(rig_.device(kSecondDisk));
      case Chore::detach_mirror:
        return rig_.store().detach_mirror(kSecondDisk);
      default:
        return idle();
    }
  }

  Task<> run_chore(Plan& plan) {
    co_await pause(1500);
    if (rig_.has_crashed()) co_return;
    plan.chore_reply.time.began = ++clock_;
    rig_.trace("{} ...", name_of(plan.chore));
    const Result<> result = co_await begin_chore(plan);
    rig_.trace("{}: {}", name_of(plan.chore), outcome_text(result));
    finish(plan.chore_reply, result);
  }

  Rig& rig_;
  std::uint64_t& clock_;
};

Client& add_client(Rig& rig, std::list<Client>& clients, const ExportName& name, Target target) {
  rig.trace("connect to {}", to_string(name));
  auto disk = must(rig.store().attach(name), "attaching " + to_string(name));
  Client& client =
      clients.emplace_back(Client{.target = std::move(target), .disk = std::move(disk)});
  client.disk->on_revoke([&client] { client.revoked = true; });
  return client;
}

}  // namespace

Client& connect(Rig& rig, std::list<Client>& clients, Target target) {
  const ExportName name = target.export_name();
  return add_client(rig, clients, name, std::move(target));
}

Client& connect_reader(Rig& rig, std::list<Client>& clients, const ExportName& snapshot,
                       Layer contents) {
  Client& client = add_client(rig, clients, snapshot, {snapshot.name, snapshot.epoch});
  client.frozen = std::move(contents);
  return client;
}

void perform(Rig& rig, Plan& plan, std::uint64_t& clock) {
  Performance performance(rig, clock);
  rig.run(performance.run(plan));
}

std::string_view name_of(Call::Kind kind) {
  constexpr std::array kNames{"write", "zero", "read", "flush", "bundle write", "bundle read"};
  return kNames.at(raw(kind));
}

std::string_view name_of(Chore chore) {
  constexpr std::array kNames{"",     "await idle", "check",         "scrub",
                              "idle", "pause",      "mirror attach", "mirror detach"};
  return kNames.at(raw(chore));
}

std::string describe(const Call& call) {
  const Target& target = call.client->target;
  ExportName name = target.export_name();
  if (call.client->frozen) name.kind = ExportName::Kind::snapshot;
  std::string text =
      fmt::format("{} {} at {}+{}",
                  call.source.is_data() ? call.source.describe() : std::string(name_of(call.kind)),
                  to_string(name), call.range.offset, call.range.length);
  for (const auto& [range, source] : call.parts) {
    text += fmt::format(" ({} at {}+{})", source.describe(), range.offset, range.length);
  }
  if (call.is_forged) text += ", forged";
  if (target.lease != LeaseId{}) text += ", as the holder";
  if (target.batch_writer != BatchWriterId{}) text += ", for the round";
  return text;
}

}  // namespace varve::sim
