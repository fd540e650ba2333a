#include "tests/nbd/tools/cli/program_test.h"

#include <algorithm>

namespace varve::test {

::testing::AssertionResult has_words(std::string_view text, std::string_view words) {
  if (text.find(words) != std::string_view::npos) return ::testing::AssertionSuccess();
  return ::testing::AssertionFailure() << "'" << words << "' is not in: " << text;
}

::testing::AssertionResult refused(const Outcome& outcome, std::string_view words, int status) {
  if (outcome.status != status || std::ranges::count(outcome.err, '\n') != 1) {
    return ::testing::AssertionFailure() << "wanted one line and " << status << ": " << outcome;
  }
  return has_words(outcome.err, words);
}

void ProgramTest::make_store() const {
  text("format", {"--size", "32M"});
  text("create", {"disk", "--size", "8M"});
}

void ProgramTest::serve(const Arguments& options) {
  server.emplace(store, scratch.path("socket"), options);
}

Arguments ProgramTest::line(const std::string& command, const Arguments& arguments) const {
  const std::size_t blank = command.find(' ');
  if (blank == std::string::npos) return Arguments{command, store} + arguments;
  return Arguments{command.substr(0, blank), command.substr(blank + 1), store} + arguments;
}

Outcome ProgramTest::attempt(const std::string& command, const Arguments& arguments) const {
  return run_varve(line(command, arguments));
}

std::string ProgramTest::text(const std::string& command, const Arguments& arguments) const {
  return varve_ok(line(command, arguments));
}

Json ProgramTest::json(const std::string& command, const Arguments& arguments) const {
  return varve_json(line(command, arguments));
}

Json ProgramTest::snapshots(const std::string& name) const {
  const Json shard = json("stat", {name});
  Json epochs = Json::array();
  for (const Json& snapshot : shard.at("snapshots")) epochs.push_back(snapshot.at("epoch"));
  return epochs;
}

void ProgramTest::with_client(const std::string& export_name,
                              const std::function<void(NbdClient&)>& use) {
  const bool was_offline = !server;
  if (was_offline) serve();
  NbdClient client(server->uri(export_name));
  use(client);
  nbd_shutdown(client.handle(), 0);  // Returns when the server has let go of the export.
  if (was_offline) server.reset();
}

void ProgramTest::write(const std::string& export_name, std::uint64_t offset,
                        const std::string& data) {
  with_client(export_name, [&](NbdClient& client) { client.write(offset, data); });
}

std::string ProgramTest::read(const std::string& export_name, std::uint64_t offset,
                              std::size_t length) {
  std::string data;
  with_client(export_name, [&](NbdClient& client) { data = client.read(offset, length); });
  return data;
}

void BothWaysTest::SetUp() {
  make_store();
  if (GetParam() == Way::served) serve();
}

void BothWaysTest::behind_its_back(const std::function<void()>& change) {
  server.reset();
  change();
  if (GetParam() == Way::served) serve();
}

}  // namespace varve::test
