#include "nbd/tools/cli/group_command.h"

#include "nbd/client/group/commit.h"
#include "nbd/client/group/recover.h"
#include "nbd/client/group/shared_snapshots.h"
#include "nbd/tools/cli/text_table.h"
#include "nbd/tools/cli/views.h"

namespace varve {
namespace {

constexpr std::chrono::milliseconds kDefaultGroupTimeout = std::chrono::seconds(10);

std::vector<std::string> addresses_in(const Json& request, const char* key) {
  std::vector<std::string> addresses = request.value(key, std::vector<std::string>());
  std::ranges::transform(addresses, addresses.begin(), address_of);
  return addresses;
}

/// In the order of the command line.
Json describe_members(const std::vector<std::unique_ptr<Member>>& named, const Members& members) {
  Json described = Json::array();
  for (const std::unique_ptr<Member>& one : named) {
    const MemberState& state = find_member(members, one->state().id)->state();
    described.push_back({{"uri", one->uri()},
                         {"shard", state.shard},
                         {"hce", state.hce},
                         {"staging", state.staging},
                         {"changed", state.changed},
                         {"intent_logs", state.intent_logs},
                         {"unfinished_epoch", state.group.round.value_or(Round{}).epoch}});
  }
  return described;
}

Json epochs_of(const std::vector<Round>& rounds) {
  Json epochs = Json::array();
  for (const Round& round : rounds) epochs.push_back(round.epoch);
  return epochs;
}

Result<Json> act_on(const Members& members, const Json& request,
                    std::chrono::milliseconds timeout) {
  const auto just = [](Epoch epoch) { return Json{{"epoch", epoch}}; };
  if (request.at("command") == "group status") return last_shared_snapshot(members).map(just);
  if (request.at("command") == "group commit") {
    GroupCommitOptions options{.label = request.value("label", ""), .timeout = timeout};
    if (request.contains("epoch")) options.epoch = request.at("epoch").get<Epoch>();
    return commit_group(members, options).map(just);
  }
  const RecoverOptions options{addresses_in(request, "exclude"), request.contains("force"),
                               timeout};
  return recover_group(members, options).map([](const Recovery& recovery) {
    return Json{{"epoch", recovery.epoch},
                {"finished", epochs_of(recovery.resolution.finished)},
                {"cancelled", epochs_of(recovery.resolution.cancelled)},
                {"discarded", recovery.discarded}};
  });
}

std::string members_table(const Json& reply) {
  TextTable table("<<>><");
  table.add({"MEMBER", "SHARD", "HCE", "STAGING", "STATE"});
  for (const Json& member : reply.at("members")) {
    std::string state = member.at("changed") == true ? "changed" : "unchanged";
    if (!member.at("intent_logs").empty()) {
      state += ", intent logs " + epoch_list(member.at("intent_logs"));
    }
    if (member.at("unfinished_epoch") != 0) {
      state += fmt::format(", epoch {} unfinished", text_at(member, "unfinished_epoch"));
    }
    table.add({address_of(member.at("uri")), text_at(member, "shard"), text_at(member, "hce"),
               text_at(member, "staging"), state});
  }
  return table.text();
}

std::string recovery_lines(const Json& reply) {
  std::string text;
  for (const char* action : {"finished", "cancelled"}) {
    for (const Json& epoch : reply.at(action)) {
      text += fmt::format("The commit of epoch {} is {}.\n", epoch.dump(), action);
    }
  }
  for (const Json& loss : reply.at("discarded")) {
    text += fmt::format("Discarded {}.\n", loss.get<std::string>());
  }
  return text.empty() ? "There was nothing to recover.\n" : text;
}

}  // namespace

Result<Json> run_group(const Json& request) {
  const std::chrono::milliseconds timeout(
      request.value("timeout_ms", kDefaultGroupTimeout.count()));
  const std::vector<std::string> excluded = addresses_in(request, "exclude");
  std::vector<std::unique_ptr<Member>> named;
  for (const std::string uri : request.at("uris")) {
    if (std::ranges::find(excluded, address_of(uri)) != excluded.end()) continue;
    named.push_back(std::make_unique<Member>(uri, timeout));
  }
  const Result<Members> members = gather(named);
  VARVE_TRY(members);
  Result<Json> reply = act_on(*members, request, timeout);
  if (reply) (*reply)["members"] = describe_members(named, *members);
  return reply;
}

std::string group_view(const Json& request, const Json& reply) {
  const std::string epoch = text_at(reply, "epoch");
  if (request.at("command") == "group commit") {
    const std::size_t count = reply.at("members").size();
    return fmt::format("Committed epoch {} on {} member{}.\n", epoch, count, count == 1 ? "" : "s");
  }
  const std::string lead =
      request.at("command") == "group status" ? members_table(reply) + '\n' : recovery_lines(reply);
  if (reply.at("epoch") == 0) return lead + "The members share no snapshot.\n";
  return fmt::format("{}The last epoch committed everywhere is {}.\n", lead, epoch);
}

}  // namespace varve
