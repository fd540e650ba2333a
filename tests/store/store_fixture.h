// A started store on a simulated disk, with one volume, `disk`.
#pragma once

#include <gtest/gtest.h>

#include <memory>
#include <string>

#include "store/store.h"
#include "tests/sim/machine/sim_device.h"
#include "tests/support/patterns.h"

namespace varve::test {

class StoreTest : public ::testing::Test {
 protected:
  static constexpr std::uint64_t kVolumeBytes = 16 * kMiB;

  void SetUp() override;
  void TearDown() override;

  template <typename T>
  T must(Task<Result<T>> call) {
    return executor.must(std::move(call));
  }

  [[nodiscard]] Result<> open(OpenOptions options = {});
  void close();
  /// Keeps what has been synced, as a power cut between two calls would.
  void crash();
  void await_idle() { must(store->await_idle(std::chrono::minutes(1))); }

  [[nodiscard]] std::unique_ptr<Disk> attach(std::string_view name) const;
  void write(std::string_view name, std::uint64_t offset, std::string_view data);
  void zero(std::string_view name, Range range);
  void flush() { must(store->flush("disk", std::nullopt)); }
  Epoch commit(CommitOptions options = {}) {
    return must(store->commit("disk", std::move(options)));
  }
  void drop(std::string_view name) { must(store->drop(parse_export_name(name).value())); }
  [[nodiscard]] Result<std::string> try_read(std::string_view name, Range range);
  [[nodiscard]] std::string read(std::string_view name, Range range);
  /// The bytes of chunks that the store holds once it is idle.
  [[nodiscard]] std::uint64_t data_bytes();
  /// Where on the disk some incompressible bytes that were written lie.
  [[nodiscard]] std::uint64_t find_on_disk(std::string_view data) const;

  sim::SimExecutor executor{1};
  sim::SimDisk disk{{.size_bytes = 64 * kMiB}};
  std::unique_ptr<Store> store;
  /// Whether the store must pass its check when the test ends.
  bool stays_sound = true;
};

}  // namespace varve::test
