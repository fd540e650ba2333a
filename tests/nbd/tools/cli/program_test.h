// The fixture of the tests that run the varve program.
#pragma once

#include <gtest/gtest.h>

#include <functional>
#include <nlohmann/json.hpp>
#include <optional>

#include "iouring/buffer.h"
#include "tests/support/nbd_client.h"
#include "tests/support/patterns.h"
#include "tests/support/scratch_dir.h"
#include "tests/support/server_process.h"
#include "tests/support/varve_program.h"

namespace varve::test {

using Json = nlohmann::json;

/// The program ended with `status`, and its standard error is one line that has `words`.
[[nodiscard]] ::testing::AssertionResult refused(const Outcome& outcome, std::string_view words,
                                                 int status = 1);
[[nodiscard]] ::testing::AssertionResult has_words(std::string_view text, std::string_view words);

class ProgramTest : public ::testing::Test {
 protected:
  /// A store of 32 MiB with one volume, "disk", of 8 MiB.
  void make_store() const;
  void serve(const Arguments& options = {});

  /// Each runs `varve COMMAND STORE ARGUMENTS...`; the command may be two words.
  [[nodiscard]] Outcome attempt(const std::string& command, const Arguments& arguments = {}) const;
  /// These must succeed.
  // NOLINTBEGIN(modernize-use-nodiscard): many callers want only the effect.
  std::string text(const std::string& command, const Arguments& arguments = {}) const;
  Json json(const std::string& command, const Arguments& arguments = {}) const;
  // NOLINTEND(modernize-use-nodiscard)
  [[nodiscard]] Json snapshots(const std::string& name = "disk") const;

  /// Each starts a server for the while, if none is running.
  void with_client(const std::string& export_name, const std::function<void(NbdClient&)>& use);
  void write(const std::string& export_name, std::uint64_t offset, const std::string& data);
  [[nodiscard]] std::string read(const std::string& export_name, std::uint64_t offset,
                                 std::size_t length);

  ScratchDir scratch;
  std::string store = scratch.path("store");
  std::optional<ServerProcess> server;

 private:
  [[nodiscard]] Arguments line(const std::string& command, const Arguments& arguments) const;
};

enum class Way : std::uint8_t { offline, served };

/// Has a store, and runs once with a server on it and once without.
class BothWaysTest : public ProgramTest, public ::testing::WithParamInterface<Way> {
 public:
  static std::string name_of(const ::testing::TestParamInfo<Way>& way) {
    return way.param == Way::served ? "Served" : "Offline";
  }

 protected:
  void SetUp() override;
  /// Makes a change to the store's files, with the server stopped.
  void behind_its_back(const std::function<void()>& change);
};

}  // namespace varve::test
