// Three real servers, each with a volume "disk" of 4 MiB, and a relay before each.
#pragma once

#include <array>
#include <csignal>
#include <deque>

#include "tests/nbd/client/relay.h"
#include "tests/support/site.h"

namespace varve::test {

using Json = nlohmann::json;

class GroupTest : public ::testing::Test {
 protected:
  static constexpr std::size_t kMembers = 3;

  GroupTest() {
    for (Site& site : sites) {
      site.serve({"--create", "disk:4M"});
      relays.emplace_back(site.scratch.path("relay"), site.server->socket());
      uris.push_back(site.server->uri("disk"));
      relayed.push_back(unix_uri(relays.back().socket(), "disk"));
    }
  }

  /// Runs `varve group ACTION URIS... OPTIONS...`.
  // NOLINTNEXTLINE(modernize-use-nodiscard): many callers only want the effect.
  Json group(const std::string& action, const Arguments& options = {}) const {
    return varve_json(Arguments{"group", action} + uris + options);
  }
  [[nodiscard]] Outcome attempt(const std::string& action, const Arguments& options = {}) const {
    return run_varve(Arguments{"group", action} + uris + options);
  }
  [[nodiscard]] std::string start_of(std::size_t member, const std::string& name = "disk") const {
    return NbdClient(sites.at(member).server->uri(name)).read(0, 4);
  }
  /// Runs a command until the last member's trap springs and `is_ready` holds, and kills it there.
  void kill_at(Arguments command, Trap trap, const std::function<bool()>& is_ready) {
    relays.back().set(std::move(trap));
    Process doomed(std::move(command));
    ASSERT_TRUE(eventually([&] { return relays.back().has_sprung() && is_ready(); }));
    doomed.signal(SIGKILL);
    doomed.wait();
    relays.back().release();
  }

  std::array<Site, kMembers> sites;
  std::deque<Relay> relays;
  Arguments uris;
  Arguments relayed;
};

}  // namespace varve::test
