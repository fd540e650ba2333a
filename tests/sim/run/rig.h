// A simulated machine: its loop, its disks, its power switch, and the store that runs on it.
#pragma once

#include <map>
#include <memory>
#include <set>
#include <string>

#include "store/store.h"
#include "tests/sim/machine/sim_device.h"

namespace varve::sim {

/// Counts down, and is true the one time that the count reaches zero.
[[nodiscard]] inline bool runs_out(std::uint64_t& left) {
  if (left == 0) return false;
  return --left == 0;
}

inline constexpr const char* kFirstDisk = "first";
inline constexpr const char* kSecondDisk = "second";
inline constexpr std::uint64_t kTinySegmentBytes = 256 * kKiB;

enum class Crash : std::uint8_t { power_cut, kill };

struct Hardware {
  std::uint64_t store_bytes = 32 * kTinySegmentBytes;
  std::uint64_t memory_bytes = 256 * kKiB;
  std::uint32_t sector_bytes = 512;
  bool thin = false;
  std::uint64_t short_io_percent = 0;

  [[nodiscard]] static Hardware pick(Random& random);
};

class Rig {
 public:
  /// While one lives, an armed crash waits, so that the store can be examined.
  class CrashGuard {
   public:
    explicit CrashGuard(Rig& rig) : rig_(rig), steps_left_(std::exchange(rig.steps_left_, 0)) {}
    CrashGuard(const CrashGuard&) = delete;
    CrashGuard& operator=(const CrashGuard&) = delete;
    ~CrashGuard() { rig_.steps_left_ = steps_left_; }

   private:
    Rig& rig_;
    std::uint64_t steps_left_;
  };

  Rig(std::uint64_t seed, Hardware hardware, bool verbose);
  /// A second machine, with copies of the named disks as a power cut would leave them now.
  Rig(Rig& original, const std::vector<std::string>& disks);
  Rig(const Rig&) = delete;
  Rig& operator=(const Rig&) = delete;
  ~Rig();

  void format();
  [[nodiscard]] Result<> open(const std::string& disk_name = kFirstDisk);
  /// Also destroys the store. No Disk may be open.
  Result<> close();
  [[nodiscard]] Store& store() { return *store_; }
  [[nodiscard]] bool is_open() const { return store_ != nullptr; }

  template <typename T>
  T run(Task<T> task) {
    executor_.record_progress();
    return executor_.run(std::move(task));
  }

  /// Crashes after about `steps` more writes and syncs.
  void arm(Crash kind, std::uint64_t steps);
  void disarm() { steps_left_ = 0; }
  void crash(Crash kind);
  /// True from a crash until the next open(). What the store says meanwhile, nobody hears.
  [[nodiscard]] bool has_crashed() const { return crashed_; }
  /// What the store said about itself as it crashed.
  [[nodiscard]] const StoreInfo& final_report() const { return final_report_; }

  [[nodiscard]] SimDisk& disk(const std::string& name = kFirstDisk) { return disks_.at(name); }
  [[nodiscard]] std::unique_ptr<Device> device(const std::string& name);
  [[nodiscard]] SimExecutor& executor() { return executor_; }
  [[nodiscard]] Random& random() { return random_; }

  [[nodiscard]] bool is_verbose() const { return verbose_; }
  template <typename... Args>
  void trace(fmt::format_string<Args...> text, Args&&... args) const {
    if (verbose_) print_line(fmt::format(text, std::forward<Args>(args)...));
  }

  /// Picks the fault for each call to a disk.
  std::function<Fault(const std::string& disk_name, const Io&)> saboteur;
  /// Disks that the store cannot find when it looks for its other half.
  std::set<std::string> unplugged;
  bool accept_log_loss = false;
  /// How many warnings and errors the store has reported.
  std::uint64_t warnings = 0;
  /// Whether the cleaner has reported a segment that its records did not let it empty.
  bool has_stuck_segment = false;

 private:
  void install(SimDisk fresh);
  [[nodiscard]] Fault fault_for(const std::string& disk_name, const Io& io);
  void count_step(const std::string& disk_name, const Io& io);
  void print_line(const std::string& line) const;

  SimExecutor executor_;
  Random random_;
  Hardware hardware_;
  bool verbose_;
  std::map<std::string, SimDisk> disks_;
  std::unique_ptr<Store> store_;
  Crash armed_ = Crash::power_cut;
  std::uint64_t steps_left_ = 0;
  bool crashed_ = false;
  StoreInfo final_report_;
};

}  // namespace varve::sim
