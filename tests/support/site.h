// A store of the real program, with a server whenever a test wants one.
#pragma once

#include <memory>
#include <nlohmann/json.hpp>

#include "tests/support/nbd_client.h"
#include "tests/support/patterns.h"
#include "tests/support/scratch_dir.h"
#include "tests/support/server_process.h"
#include "tests/support/sizes.h"
#include "tests/support/varve_program.h"

namespace varve::test {

class Site {
 public:
  explicit Site(const std::string& size = "256M", std::string first_program = varve_program())
      : program(std::move(first_program)) {
    must_run({program, "format", path, "--size", size});
  }

  void serve(const Arguments& options = {}) {
    server.reset();
    server = std::make_unique<ServerProcess>(path, scratch.path("socket"), options, program);
  }
  /// The port of a server that was given `--listen 127.0.0.1:0`.
  [[nodiscard]] std::string port() const;

  /// Runs `varve COMMAND STORE ARGUMENTS... --json`, which must succeed.
  // NOLINTNEXTLINE(modernize-use-nodiscard): most callers only want the effect.
  nlohmann::json ok(const std::string& command, const Arguments& arguments = {}) const {
    return nlohmann::json::parse(
        must_run(Arguments{program, command, path} + arguments + Arguments{"--json"}));
  }
  [[nodiscard]] Outcome attempt(const std::string& command, const Arguments& arguments) const {
    return run(Arguments{program, command, path} + arguments);
  }
  /// Zero while there is no such shard.
  [[nodiscard]] std::uint64_t hce(const std::string& shard) const;
  [[nodiscard]] std::vector<std::uint64_t> epochs(const std::string& shard) const;

  // These need the server.
  void write(const std::string& name, std::uint64_t offset, std::string_view data) const {
    NbdClient(server->uri(name)).write(offset, data);
  }
  [[nodiscard]] std::string read(const std::string& name) const {
    return NbdClient(server->uri(name)).read_all();
  }

  /// Runs the commands, and the server from the next serve() on.
  std::string program;
  ScratchDir scratch;
  std::string path = scratch.path("store");
  std::unique_ptr<ServerProcess> server;
};

/// Both have the same snapshots, down to labels, times, volumes and bytes, and the
/// copy's live volumes are exactly its HCE.
void expect_replicated(const Site& original, const Site& copy, const std::string& shard);

/// The program failed with one line that has these words.
[[nodiscard]] ::testing::AssertionResult is_refusal(const Outcome& outcome, std::string_view words);

}  // namespace varve::test
