#include "tests/compat/released_stores.h"

#include <algorithm>
#include <cerrno>
#include <stdexcept>
#include <utility>

#include "tests/nbd/client/relay.h"

namespace varve::test {
namespace {

std::unique_ptr<Site> served_site(const std::string& program, const std::string& size = "64M") {
  auto site = std::make_unique<Site>(size, program);
  site->serve();
  return site;
}

bool has_volume(const nlohmann::json& stat, const std::string& name) {
  return std::ranges::any_of(
      stat.at("volumes"), [&](const nlohmann::json& volume) { return volume.at("name") == name; });
}

ReleasedStore view_and_stop(std::unique_ptr<Site> site) {
  StoreView view = view_of(*site);
  site->server.reset();
  return {std::move(site), std::move(view)};
}

void write_snapshots(const Site& site) {
  site.ok("create", {"disk", "--size", "2M", "--shard", "db"});
  site.ok("create", {"log", "--size", "100001", "--shard", "db", "--compress", "zstd:7"});
  site.write("disk", 0, compressible(kMiB, 1));
  site.write("disk", kMiB, noise(300'000, 2));
  site.write("log", 1, compressible(100'000, 3));
  site.ok("commit", {"db", "--label", "first"});
  site.write("disk", 70'001, noise(5000, 4));
  site.ok("commit", {"db"});
  NbdClient(site.server->uri("disk")).trim(256 * kKiB, 128 * kKiB);
  site.ok("resize", {"disk", "--size", "3M"});
  site.ok("commit", {"db"});
  site.write("disk", 0, "rolled back");
  site.ok("rollback", {"db", "--force"});
  site.ok("set", {"disk", "--compress", "lz4hc", "--min-saving", "20"});
  site.write("disk", 2 * kMiB, compressible(200'000, 5));
  site.ok("commit", {"db"});
  site.ok("drop", {"db@2"});
}

void write_history(const Site& site) {
  write_snapshots(site);
  site.ok("clone", {"disk@1", "twin"});
  site.write("twin", 4000, noise(9000, 6));
  site.ok("commit", {"twin"});
  site.ok("clone", {"twin@hce", "twin2"});
  site.ok("create", {"removed", "--size", "1M"});
  site.ok("remove", {"removed"});
  site.ok("set", {"db", "--commit-every", "1w", "--keep", "last=3,daily=2"});
  site.write("disk+9", 513, noise(70'000, 7));
  site.write("disk", 100, "uncommitted");
  site.ok("flush", {"db", "--epoch", "9"});
}

/// Leaves the second member with epoch 2 prepared, by killing the command before it decides there.
void commit_in_part(const Site& first, const Site& second) {
  Relay relay(second.scratch.path("relay"), second.server->socket());
  const Arguments commit{first.program, "group", "commit", first.server->uri("disk"),
                         unix_uri(relay.socket(), "disk")};
  for (const Site* site : {&first, &second}) site->write("disk", 0, "one.");
  must_run(commit);
  for (const Site* site : {&first, &second}) site->write("disk", 0, "two.");
  relay.set({"group decide"});
  const Process killed_on_return(commit);
  if (!eventually([&] { return relay.has_sprung() && first.hce("disk") == 2; })) {
    throw std::runtime_error("the group commit did not come to its decision");
  }
}

}  // namespace

StoreView view_of(const Site& site) {
  StoreView view;
  view.stats[""] = site.ok("stat");
  const nlohmann::json list = site.ok("list");
  for (const nlohmann::json& volume : list.at("volumes")) {
    view.stats[volume.at("name")] = site.ok("stat", {volume.at("name")});
  }
  for (const auto& [name, stat] : view.stats) {
    if (name.empty()) continue;
    Arguments names{name};
    for (const auto& snapshot : stat.at("snapshots")) {
      // A volume is missing from the snapshots that are older than it.
      const std::string at_epoch = name + '@' + snapshot.at("epoch").dump();
      if (has_volume(site.ok("stat", {at_epoch}), name)) names.push_back(at_epoch);
    }
    for (const auto& epoch : stat.at("intent_logs")) names.push_back(name + '+' + epoch.dump());
    for (const std::string& each : names) view.exports[each] = site.read(each);
  }
  return view;
}

ReleasedStore make_clean_store(const std::string& program) {
  auto site = served_site(program);
  write_history(*site);
  return view_and_stop(std::move(site));
}

ReleasedStore make_crashed_store(const std::string& program) {
  auto site = served_site(program);
  write_history(*site);
  site->server->kill();
  site->server.reset();

  // Looking at the store would replay its log, so the release looks at a copy.
  Site copy("64M", program);
  must_run({"cp", site->path, copy.path});
  copy.serve();
  StoreView view = view_of(copy);
  view.stats[""]["copies"][0]["path"] = site->path;
  return {std::move(site), std::move(view)};
}

ReleasedStore make_mirrored_store(const std::string& program) {
  auto site = served_site(program);
  const std::string mirror = site->scratch.path("mirror");
  must_run({program, "mirror", "attach", site->path, mirror});
  write_history(*site);
  ReleasedStore store = view_and_stop(std::move(site));
  store.mirror = mirror;
  return store;
}

ReleasedStore make_full_store(const std::string& program) {
  auto site = served_site(program, "16M");
  site->ok("create", {"disk", "--size", "16M"});
  {
    NbdClient client(site->server->uri("disk"));
    std::uint64_t end = 0;
    for (const std::uint64_t bytes : {256 * kKiB, 4 * kKiB}) {
      while (client.try_write(end, noise(bytes, end)) == 0) end += bytes;
    }
    EXPECT_EQ(client.try_write(end, "more"), ENOSPC);
  }
  site->ok("commit", {"disk"});
  return view_and_stop(std::move(site));
}

// The destination runs out of space, which stops the send at the same point on any machine.
InterruptedSend make_interrupted_send(const std::string& program) {
  auto source = served_site(program, "128M");
  auto destination = served_site(program, "24M");
  for (const char* name : {"disk", "old"})
    source->ok("create", {name, "--size", "1M", "--shard", "db"});
  source->write("disk", 0, compressible(kMiB, 1));
  source->ok("commit", {"db"});
  source->ok("send", {"db", destination->path});
  source->ok("remove", {"old"});
  source->ok("resize", {"disk", "--size", "24M"});
  source->write("disk", 0, noise(24 * kMiB, 2));
  source->ok("create", {"added", "--size", "1M", "--shard", "db"});
  source->ok("commit", {"db"});
  EXPECT_TRUE(is_refusal(source->attempt("send", {"db", destination->path}), "space"));
  destination->ok("resize", {"--size", "128M"});
  return {view_and_stop(std::move(source)), view_and_stop(std::move(destination))};
}

std::vector<ReleasedStore> make_unfinished_group_commit(const std::string& program) {
  auto first = served_site(program);
  auto second = served_site(program);
  for (const Site* site : {first.get(), second.get()}) site->ok("create", {"disk", "--size", "1M"});
  commit_in_part(*first, *second);
  std::vector<ReleasedStore> members;
  members.push_back(view_and_stop(std::move(first)));
  members.push_back(view_and_stop(std::move(second)));
  return members;
}

}  // namespace varve::test
