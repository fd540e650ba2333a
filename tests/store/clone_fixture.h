// A store whose volume `disk` is an origin, for the tests of clones and of space.
#pragma once

#include "tests/store/store_fixture.h"

namespace varve::test {

class CloneFixture : public StoreTest {
 protected:
  static constexpr Duration kPatience = std::chrono::minutes(1);

  static ExportName named(std::string_view name) { return parse_export_name(name).value(); }
  Epoch commit_of(const std::string& name) { return must(store->commit(name, {})); }
  void clone(std::string_view snapshot, const std::string& name) {
    must(store->clone(named(snapshot), name, ""));
  }
  void remove(const std::string& name) { must(store->remove(name, true)); }

  /// The message of a call that must fail.
  template <typename T>
  std::string refusal(Task<Result<T>> call) {
    const Result<T> result = executor.run(std::move(call));
    return result ? "it was not refused" : result.error().message;
  }

  std::uint64_t used_by(const std::string& name) {
    await_idle();
    VolumeInfo volume = store->volume(name).value();
    executor.run(store->measure({&volume, 1}));
    return volume.used_bytes.value();
  }
  std::uint64_t pinned() {
    await_idle();
    return total_bytes_of(executor.run(store->pinned_space()));
  }
};

/// Chunks take a little more than their data.
inline ::testing::AssertionResult is_about(std::uint64_t bytes, std::uint64_t data_bytes) {
  if (bytes >= data_bytes && bytes <= data_bytes + (data_bytes / 50)) {
    return ::testing::AssertionSuccess();
  }
  return ::testing::AssertionFailure() << bytes << " bytes are not about " << data_bytes;
}

inline ::testing::AssertionResult says(const std::string& message, std::string_view words) {
  if (message.find(words) != std::string::npos) return ::testing::AssertionSuccess();
  return ::testing::AssertionFailure() << "'" << words << "' is not in: " << message;
}

}  // namespace varve::test
