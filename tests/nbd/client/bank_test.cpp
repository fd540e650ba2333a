// Moves money between accounts on three servers, and kills someone at every step of that.

#include "tests/support/programs/bank.h"

#include <fmt/core.h>

#include <cstring>
#include <numeric>
#include <sstream>

#include "tests/nbd/client/group_test.h"

namespace varve::test {
namespace {

using Balances = std::array<std::int64_t, bank::kAccounts>;

struct KillPoint {
  /// Whose step it is: the group command's, or the caching client's.
  bool is_of_command = false;
  Trap trap;
  std::size_t member = 0;
  /// Or else whoever takes the step.
  bool hits_server = false;
};

/// Before and after each step, on each member, for each victim: 156 in all.
std::vector<KillPoint> every_kill_point() {
  const std::array<Arguments, 2> steps{{
      {"group claim", "group grant", "group begin", "LEDGER!", "group seal", "group batch",
       "group decide"},
      {"group state", "group claim", "group begin", "group resume", "group decide", "group settle"},
  }};
  std::vector<KillPoint> points;
  for (const bool is_of_command : {false, true}) {
    for (const std::string& step : steps.at(is_of_command ? 1 : 0)) {
      for (std::size_t i = 0; i < 4 * bank::kBranches; ++i) {
        const int skips = is_of_command || step == "group claim" || step == "group grant" ? 0 : 1;
        points.push_back({is_of_command, {step, i % 2 == 1, skips}, i / 4, i % 4 >= 2});
      }
    }
  }
  std::ranges::shuffle(points, std::mt19937(1));
  return points;
}

class BankTest : public GroupTest {
 protected:
  void strike(const KillPoint& point) {
    Relay& relay = relays[point.member];
    relay.set(point.trap);
    const bool is_small = point.trap.step == "group batch" ||
                          (point.trap.step == "group decide" && point.member == 1);
    Process client(Arguments{varve_program() + "-bank"} +
                   (is_small ? Arguments{"--small", "3"} : Arguments{"3"}) +
                   (point.is_of_command ? uris : relayed));
    std::optional<Process> command;
    if (point.is_of_command) {
      command.emplace(Arguments{varve_program(), "group", "commit"} + relayed);
    }
    Process& actor = command ? *command : client;
    ASSERT_TRUE(eventually([&] { return relay.has_sprung() || !actor.running(); }));
    ASSERT_TRUE(relay.has_sprung()) << actor.wait();

    ServerProcess& server = *sites[point.member].server;
    if (point.hits_server) {
      server.kill();
    } else {
      actor.signal(SIGKILL);
    }
    relay.release();
    if (point.hits_server) server.start();
    if (command) command->wait();
    const Outcome outcome = client.wait();
    ASSERT_EQ(outcome.status, point.hits_server || command ? 0 : 128 + SIGKILL) << outcome;
    std::istringstream lines(outcome.out);
    for (std::uint64_t count = 0; lines >> count; acknowledged_ = count) {
      ASSERT_GE(count, acknowledged_) << "an acknowledged sync is lost";
    }
  }

  /// Returns the number of transfers that it holds.
  std::uint64_t audit(std::uint64_t epoch) {
    std::vector<std::string> images;
    for (const Site& site : sites) {
      images.push_back(
          NbdClient(site.server->uri(fmt::format("disk@{}", epoch))).read(0, 64 * kKiB));
      EXPECT_EQ(images.back().substr(0, sizeof(bank::Ledger)),
                images[0].substr(0, sizeof(bank::Ledger)));
    }
    Balances found{};
    for (std::size_t account = 0; account < found.size(); ++account) {
      const auto [branch, offset] = bank::place_of(account);
      std::memcpy(&found[account], &images[branch][offset], sizeof found[account]);
    }
    EXPECT_EQ(std::reduce(found.begin(), found.end()), 0) << "in epoch " << epoch;

    bank::Ledger ledger;
    std::memcpy(static_cast<void*>(&ledger), images[0].data(), sizeof ledger);
    for (; transfers_ < ledger.transfers; ++transfers_) {
      const bank::Transfer transfer(transfers_);
      balances_[transfer.from] -= transfer.amount;
      balances_[transfer.to] += transfer.amount;
    }
    EXPECT_EQ(found, balances_) << "in epoch " << epoch;
    return ledger.transfers;
  }

  void audit_all() {
    const std::vector<std::uint64_t> epochs = sites[0].epochs("disk");
    for (const Site& site : sites) {
      EXPECT_EQ(site.epochs("disk"), epochs);
      site.ok("check");
    }
    std::uint64_t newest = 0;
    for (const std::uint64_t epoch : epochs) newest = audit(epoch);
    EXPECT_GE(newest, acknowledged_);
    EXPECT_GT(acknowledged_, 0);
  }

 private:
  std::uint64_t acknowledged_ = 0;
  std::uint64_t transfers_ = 0;
  Balances balances_{};
};

TEST_F(BankTest, EverySharedSnapshotHasTheSameTotalAndNoSyncIsLost) {
  const std::vector<KillPoint> points = every_kill_point();
  for (std::size_t round = 0; round < 2 * points.size(); ++round) {
    const KillPoint& point = points[round % points.size()];
    SCOPED_TRACE(fmt::format("round {}: {}", round, point.trap.step));
    ASSERT_NO_FATAL_FAILURE(strike(point));
    // In the other rounds, whoever comes next has to clean up.
    if (round >= points.size()) group("recover");
  }
  audit_all();
}

}  // namespace
}  // namespace varve::test
