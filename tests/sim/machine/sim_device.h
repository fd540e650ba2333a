// One process's handle on a SimDisk. Calls finish in a random order, suffer the faults that the
// disk's on_issue hook asks for, and all fail once the disk has lost its power or this process.
//
//   SimExecutor executor(seed);
//   SimDisk disk({.size_bytes = 64 * kMiB});
//   auto store = executor.run(Store::open(executor, std::make_unique<SimDevice>(executor, disk),
//   {}));
//
// A call that breaks the contract of Device halts the simulation.
#pragma once

#include <memory>

#include "iouring/device.h"
#include "tests/sim/machine/sim_disk.h"
#include "tests/sim/machine/sim_executor.h"

namespace varve::sim {

class SimDevice final : public Device {
 public:
  /// Both must outlive the device.
  SimDevice(SimExecutor& executor, SimDisk& disk)
      : executor_(executor), disk_(disk), incarnation_(disk.incarnation()), size_(disk.size()) {}
  ~SimDevice() override;

  [[nodiscard]] const std::string& name() const override { return disk_.options().name; }
  [[nodiscard]] std::uint64_t size() const override { return size_; }
  [[nodiscard]] std::uint32_t read_alignment() const override {
    return disk_.options().sector_bytes;
  }
  [[nodiscard]] bool is_thin() const override { return disk_.options().thin; }
  [[nodiscard]] DeviceTraits traits() const override {
    const HostKind host = disk_.options().host;
    return {.discards = true,
            .copies_on_write = host == HostKind::copy_on_write,
            .ignores_reserve = host == HostKind::unreserving};
  }
  [[nodiscard]] SpareSpace* spare() const override { return spare_.get(); }
  [[nodiscard]] std::optional<std::uint64_t> host_free_bytes() const override {
    return is_thin() ? std::optional(disk_.host_free_bytes) : std::nullopt;
  }

  Task<Result<std::size_t>> read(std::uint64_t offset, MutableBytes into) override;
  Task<Result<std::size_t>> write(std::uint64_t offset, Bytes from) override;
  Task<Result<std::size_t>> write_through(std::uint64_t offset, Bytes from) override;
  Task<Result<>> sync() override;
  Task<Result<>> reserve(std::uint64_t offset, std::uint64_t length) override;
  Task<Result<>> discard(std::uint64_t offset, std::uint64_t length) override;
  Task<Result<>> grow(std::uint64_t size) override;

 private:
  class Spare;

  [[nodiscard]] bool is_dead() const { return disk_.incarnation() != incarnation_; }
  [[nodiscard]] Fault issue(const Io& io, const std::byte* memory = nullptr);
  /// Lets the call's time pass. Fails if the device died meanwhile.
  Task<Result<>> travel(Io io);
  /// A length of 0 means all.
  Task<Result<>> sync_blocks(Io io);
  [[nodiscard]] std::size_t shorten(std::size_t length, std::size_t unit);
  void land(std::vector<SimDisk::Change> changes, Fault fault);
  [[nodiscard]] Failure injected_error() const;
  [[nodiscard]] Failure host_is_full() const;

  SimExecutor& executor_;
  SimDisk& disk_;
  std::uint64_t incarnation_;
  std::uint64_t size_;
  std::unique_ptr<SpareSpace> spare_;
  std::size_t calls_in_flight_ = 0;
};

}  // namespace varve::sim
