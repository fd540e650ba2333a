#include "tests/system/system_test.h"

#include <nlohmann/json.hpp>
#include <sstream>

namespace varve::test {

void SystemTest::serve(std::uint64_t store_bytes, std::uint64_t volume_bytes,
                       const Arguments& options) {
  command("format",
          store_bytes > 0 ? Arguments{"--size", std::to_string(store_bytes)} : Arguments{});
  command("create", {"disk", "--size", std::to_string(volume_bytes)});
  server_ = std::make_unique<ServerProcess>(store, scratch.path("socket"), options);
}

void SystemTest::kill_and_restart() const {
  server_->kill();
  server_->start();
}

void SystemTest::stop_and_restart() const {
  const Outcome stopped = server_->stop();
  EXPECT_EQ(stopped.status, 0) << stopped;
  server_->start();
}

void SystemTest::command(const std::string& name, const Arguments& arguments) const {
  must_run(Arguments{varve_program(), name, store} + arguments, kLongStep);
}

std::string SystemTest::commit(const Arguments& options) const {
  return "disk@" + varve_json(Arguments{"commit", store, "disk"} + options).at("epoch").dump();
}

std::uint64_t SystemTest::store_figure(const std::string& field) const {
  return varve_json({"stat", store}).at(field).get<std::uint64_t>();
}

void SystemTest::fio(const std::string& flags) const {
  // As a thread the job dies with fio, and so with the test.
  Arguments job{"fio",
                "--name=job",
                "--ioengine=nbd",
                "--thread",
                "--uri=" + uri(),
                "--verify_fatal=1",
                "--verify_state_save=0"};
  std::istringstream words(flags);
  for (std::string word; words >> word;) job.push_back(word);
  must_run(job, kLongStep);
}

}  // namespace varve::test
