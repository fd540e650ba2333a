// The simulation in examples/.

#include <filesystem>
#include <map>

#include "tests/nbd/client/group_test.h"

namespace varve::test {
namespace {

using ExampleTest = GroupTest;

TEST_F(ExampleTest, TheSimulationShowsOnlyWholeStepsWhoeverIsKilled) {
  constexpr std::uint64_t kSteps = 60;
  const Arguments roles{"worker0", "worker1", "worker2", "worker3", "commit", "read"};
  std::map<std::string, std::unique_ptr<Process>> running;
  const auto start = [&](const std::string& role) {
    running[role] = std::make_unique<Process>(Arguments{
        std::filesystem::path(varve_program()).replace_filename("simulation"), role,
        std::to_string(kSteps), sites[0].path, sites[1].server->socket(), sites[2].server->uri()});
  };
  for (const std::string& role : roles) start(role);

  for (std::size_t victim = 0; victim < 2 * (roles.size() + kMembers); ++victim) {
    ASSERT_TRUE(eventually([&] { return sites[0].hce("cells") > 3 * victim; }));
    const std::size_t index = victim % (roles.size() + kMembers);
    if (index < kMembers) {
      sites.at(index).server->kill();
      sites.at(index).server->start();
      continue;
    }
    Process& process = *running.at(roles[index - kMembers]);
    process.signal(SIGKILL);
    ASSERT_NE(process.wait().status, 1) << process.out() << process.err();
    start(roles[index - kMembers]);
  }
  for (const auto& [role, process] : running)
    EXPECT_EQ(process->wait().status, 0) << process->err();
  EXPECT_TRUE(running.at("read")->out().ends_with("step 60 is whole\n"));
  for (const Site& site : sites) EXPECT_EQ(site.epochs("cells").size(), 17);
}

}  // namespace
}  // namespace varve::test
