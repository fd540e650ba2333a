#include "tests/sim/run/rig.h"

#include <array>

#include "tests/sim/run/violation.h"

namespace varve::sim {
namespace {

std::string describe_io(const std::string& disk_name, const Io& io) {
  constexpr std::array<std::string_view, 6> kKinds{"read",    "write",   "sync",
                                                   "reserve", "discard", "grow"};
  return fmt::format("{} {} {}+{}", disk_name, kKinds.at(raw(io.kind)), io.offset, io.length);
}

}  // namespace

Hardware Hardware::pick(Random& random) {
  return {.store_bytes = random.one_of<std::uint64_t>({32, 32, 32, 36, 48}) * kTinySegmentBytes,
          .memory_bytes = random.one_of({256 * kKiB, 256 * kKiB, 512 * kKiB, 2 * kMiB, 64 * kMiB}),
          .sector_bytes = random.one_of({512U, 4096U}),
          .thin = random.percent(50),
          .short_io_percent = random.one_of<std::uint64_t>({0, 0, 5, 30})};
}

Rig::Rig(std::uint64_t seed, Hardware hardware, bool verbose)
    : executor_(seed), random_(executor_.random()), hardware_(hardware), verbose_(verbose) {
  trace("a store of {} bytes with {} of memory, sectors of {}, thin: {}", hardware.store_bytes,
        hardware.memory_bytes, hardware.sector_bytes, hardware.thin);
  for (const char* name : {kFirstDisk, kSecondDisk}) {
    install(SimDisk({name, hardware.store_bytes, hardware.sector_bytes, hardware.thin}));
  }
}

Rig::Rig(Rig& original, const std::vector<std::string>& disks)
    : executor_(original.executor_.seed()),
      random_(original.random_.next()),
      hardware_(original.hardware_),
      verbose_(original.verbose_) {
  for (const std::string& name : disks) {
    trace("on a copy of {}:", name);
    install(original.disk(name).fork());
    disk(name).cut_power(random_);
  }
}

Rig::~Rig() {
  if (!is_open()) return;
  verbose_ = false;
  crash(Crash::kill);
  std::ignore = close();
}

void Rig::install(SimDisk fresh) {
  const std::string name = fresh.options().name;
  fresh.on_issue = [this, name](const Io& io) { return fault_for(name, io); };
  fresh.on_complete = [this, name](const Io& io) { count_step(name, io); };
  disks_.emplace(name, std::move(fresh));
}

Fault Rig::fault_for(const std::string& disk_name, const Io& io) {
  const Fault fault = saboteur ? saboteur(disk_name, io) : Fault::none;
  if (verbose_ && (io.kind != IoKind::read || fault != Fault::none)) {
    trace("    > {}{}", describe_io(disk_name, io), fault == Fault::none ? "" : " WITH A FAULT");
  }
  if (fault == Fault::none && random_.percent(hardware_.short_io_percent)) return Fault::short_io;
  return fault;
}

void Rig::count_step(const std::string& disk_name, const Io& io) {
  const bool counts = io.kind != IoKind::read || random_.percent(3);
  if (counts && runs_out(steps_left_)) {
    crash(armed_);
  } else if (verbose_ && io.kind != IoKind::read) {
    trace("    < {}", describe_io(disk_name, io));
  }
}

void Rig::print_line(const std::string& line) const {
  const auto micros = std::chrono::floor<std::chrono::microseconds>(executor_.now());
  fmt::print("{:>11} {}\n", micros.time_since_epoch().count(), line);
}

std::unique_ptr<Device> Rig::device(const std::string& name) {
  return std::make_unique<SimDevice>(executor_, disk(name));
}

void Rig::format() {
  const FormatOptions options{hardware_.store_bytes, kTinySegmentBytes};
  must(run(Store::format(executor_, *device(kFirstDisk), options)), "format");
}

Result<> Rig::open(const std::string& disk_name) {
  VARVE_ASSERT(!is_open());
  crashed_ = false;
  OpenOptions options{.memory_bytes = hardware_.memory_bytes};
  options.accept_log_loss = accept_log_loss;
  options.open_half = [this](const std::string& name) -> Result<std::unique_ptr<Device>> {
    if (crashed_ || unplugged.contains(name) || !disks_.contains(name)) {
      return fail(Errc::not_found, "{} is not plugged in", name);
    }
    return device(name);
  };
  options.report = [this](Severity severity, const std::string& line) {
    if (severity != Severity::info && !crashed_) ++warnings;
    // While faults are injected, a scrub may have to search for the data of a damaged record.
    const char* sign = saboteur ? "damage keeps the cleaner from emptying" : "damage keeps the";
    if (line.starts_with(sign) && !crashed_) has_stuck_segment = true;
    trace("  the store reports: {}", line);
  };
  auto opened = run(Store::open(executor_, device(disk_name), std::move(options)));
  trace("open {}: {}", disk_name, outcome_text(opened));
  if (!opened) return failure_of(opened);
  store_ = std::move(*opened);
  return {};
}

Result<> Rig::close() {
  const Result<> closed = run(store_->close());
  trace("close: {}", outcome_text(closed));
  store_.reset();
  return closed;
}

void Rig::arm(Crash kind, std::uint64_t steps) {
  armed_ = kind;
  steps_left_ = steps;
}

void Rig::crash(Crash kind) {
  trace("{}", kind == Crash::kill ? "KILLED" : "POWER CUT");
  if (!crashed_) final_report_ = is_open() ? store_->info() : StoreInfo{};
  disarm();
  crashed_ = true;
  for (auto& [name, each] : disks_) {
    if (kind == Crash::kill) {
      each.kill_process(random_);
    } else {
      each.cut_power(random_);
    }
  }
}

}  // namespace varve::sim
