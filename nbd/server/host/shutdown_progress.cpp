#include "nbd/server/host/shutdown_progress.h"

#include <systemd/sd-bus.h>
#include <systemd/sd-login.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <memory>
#include <set>
#include <string>
#include <vector>

namespace varve {
namespace {

struct SystemdJob {
  std::string unit;
  std::string type;
  std::string state;
};

using Bus = std::unique_ptr<sd_bus, sd_bus* (*)(sd_bus*)>;

/// Root talks to systemd directly, because the bus daemon may have stopped.
Bus connect_to_systemd() {
  constexpr std::uint64_t kCallMicroseconds = 10'000'000;
  sd_bus* opened = nullptr;
  const bool is_root = ::geteuid() == 0;
  const int result = is_root ? sd_bus_new(&opened) : sd_bus_open_system(&opened);
  Bus bus(opened, sd_bus_close_unref);
  if (result < 0 || sd_bus_set_method_call_timeout(opened, kCallMicroseconds) < 0 ||
      (is_root && (sd_bus_set_address(opened, "unix:path=/run/systemd/private") < 0 ||
                   sd_bus_start(opened) < 0))) {
    bus.reset();
  }
  return bus;
}

std::vector<SystemdJob> list_jobs() {
  const Bus bus = connect_to_systemd();
  sd_bus_message* reply = nullptr;
  if (!bus ||
      sd_bus_call_method(bus.get(), "org.freedesktop.systemd1", "/org/freedesktop/systemd1",
                         "org.freedesktop.systemd1.Manager", "ListJobs", nullptr, &reply, "") < 0) {
    return {};
  }
  std::vector<SystemdJob> jobs;
  const char* unit = nullptr;
  const char* type = nullptr;
  const char* state = nullptr;
  sd_bus_message_enter_container(reply, SD_BUS_TYPE_ARRAY, "(usssoo)");
  while (sd_bus_message_read(reply, "(usssoo)", nullptr, &unit, &type, &state, nullptr, nullptr) >
         0) {
    jobs.push_back({unit, type, state});
  }
  sd_bus_message_unref(reply);
  return jobs;
}

std::string program_of(const std::filesystem::path& process) {
  std::string name;
  std::getline(std::ifstream(process / "comm"), name);
  return name;
}

/// Any of these may be waiting as we are, so waiting for them could never end.
std::set<std::string> units_that_run_this_program() {
  const std::string program = program_of("/proc/self");
  std::set<std::string> units;
  std::error_code error;
  for (const auto& process : std::filesystem::directory_iterator("/proc", error)) {
    const std::string number = process.path().filename();
    pid_t pid = 0;
    std::from_chars(number.data(), std::to_address(number.end()), pid);
    char* unit = nullptr;
    if (pid > 0 && program_of(process) == program && sd_pid_get_unit(pid, &unit) >= 0) {
      units.insert(std::unique_ptr<char, void (*)(void*)>(unit, std::free).get());
    }
  }
  return units;
}

}  // namespace

ShutdownProgress shutdown_progress() {
  // `systemctl poweroff --force` stops no unit, and goes straight to signalling every process.
  if (program_of("/proc/1").starts_with("systemd-shut")) return ShutdownProgress::waiting_for_us;
  const std::vector<SystemdJob> jobs = list_jobs();
  if (std::ranges::none_of(jobs, [](const SystemdJob& job) {
        return job.unit == "shutdown.target" && job.type == "start";
      })) {
    return ShutdownProgress::none;
  }
  const std::set<std::string> ours = units_that_run_this_program();
  const bool has_others = std::ranges::any_of(jobs, [&](const SystemdJob& job) {
    return job.type == "stop" && job.state == "running" && !ours.contains(job.unit);
  });
  return has_others ? ShutdownProgress::others_stopping : ShutdownProgress::waiting_for_us;
}

}  // namespace varve
