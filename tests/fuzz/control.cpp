// Each line of the input is one control request, sent over NBD to the real controller.
#include "nbd/protocol/wire/control.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "nbd/server/control/controller.h"
#include "tests/fuzz/rig/nbd_script.h"

namespace varve::fuzz::control_target {
namespace {

constexpr std::size_t kMaxCalls = 8;

Script script_for(std::string_view lines) {
  Script script{begin_handshake()};
  add_export_query(script.front(), wire::Option::go, wire::kControlExport);
  while (!lines.empty() && script.size() <= kMaxCalls) {
    const std::string_view line = lines.substr(0, lines.find('\n'));
    lines.remove_prefix(std::min(line.size() + 1, lines.size()));
    Input& burst = script.emplace_back();
    add_request(burst, {.command = wire::Command::write,
                        .length = static_cast<std::uint32_t>(line.size())});
    wire::append_bytes(burst, wire::bytes_of(line));
    add_request(burst, {.command = wire::Command::read, .length = wire::kControlReadBytes});
  }
  script.emplace_back();
  return script;
}

Task<std::string> answer_and_verify(Controller& controller, std::string request) {
  Task<std::string> call = controller.execute(std::move(request), Caller());
  std::string reply = co_await call;
  VARVE_ASSERT(nlohmann::json::parse(reply, nullptr, /*allow_exceptions=*/false).is_object());
  co_return reply;
}

std::vector<Input> seeds() {
  std::vector<Input> inputs;
  for (
      const std::string_view request : {
          R"("create","volume":"new","size_bytes":1000,"shard":"disk","compress":"zstd")",
          R"("clone","snapshot":"disk@first","volume":"twin")",
          R"("resize","volume":"disk","size_bytes":5000,"force":true)",
          R"("remove","volume":"copy","force":true)",
          R"("set","name":"disk","commit_every_ms":1000,"keep":{"last":1})",
          R"("commit","name":"disk","epoch":5,"label":"next","sync":true)",
          R"("commit","name":"disk","flush_only":true)",
          R"("flush","name":"disk","epoch":5)",
          R"("abort","name":"disk","epoch":4,"force":true)",
          R"("rollback","name":"disk","to":"first")",
          R"("slip","name":"disk","epoch":2)",
          R"("drop","snapshot":"disk@1")",
          R"("drop","snapshot":"disk@1","through":"first","dry_run":true)",
          R"("label","snapshot":"disk@2","label":"first","move":true)",
          R"("protect","snapshot":"disk@1")",
          R"("rename","volume":"disk","new_name":"data")",
          R"("reset","volume":"copy","from":"disk@2","force":true)",
          R"("split","volume":"copy")",
          R"("set","scrub_every_ms":1000)",
          R"("journal","name":"disk","from":1)",
          R"("survey","name":"disk","id":1)",
          R"("follow","volume":"disk","name":"a","shard":"b","lineage":{"id":1,"renamed_in":2})",
          R"("evict","volume":"disk")",
          R"("set","name":"disk","reserve_bytes":1,"quota_bytes":65536,"exclusive":true)",
          R"("rewind","name":"disk","epoch":1,"nonce":1,"hce_nonce":1)",
          R"("list")",
          R"("stat","name":"disk@2")",
          R"("diff","from":"disk@1","to":"disk","offset":0)",
          R"("traffic","name":"disk")",
          R"("history","name":"disk","from":0)",
          R"("group state","name":"disk")",
          R"("group claim","shard":"disk","term_ms":600,"wait":true)",
          R"("group begin","shard":"disk","claim":1,"round":2,"epoch":9,"ids":[1],"addresses":["a"],"time":0,"writer":3)",
          R"("group begin","shard":"disk","claim":1,"round":2,"epoch":1,"ids":[1],"addresses":["a"],"time":0,"writer":0,"action":"rollback")",
          R"("group batch","shard":"disk","claim":1,"round":2,"epoch":9,"ids":[1],"addresses":["a"],"time":0,"writer":3,"bundles":{"disk":"000001"})",
          R"("group grant","shard":"disk","claim":1,"volume":"disk","least_bytes":1,"wanted_bytes":2,"wait_ms":1)",
          R"("group settle","shard":"disk","claim":1,"round":2,"ids":[1],"addresses":["a"])",
          R"("check")",
          R"("scrub")",
          R"("mirror detach","path":"/mirror")",
      }) {
    const std::string lines =
        fmt::format("{{\"command\":{}}}\n{}", request, R"({"command":"commit","name":"disk"})");
    wire::append_bytes(inputs.emplace_back(), wire::bytes_of(lines));
  }
  return inputs;
}

void run_input(Bytes input) {
  SampleStore sample(input);
  Scheduler scheduler(sample.executor, *sample.store, {});
  Controller controller(sample.executor, *sample.store, scheduler, {});
  ServerOptions options;
  options.authorize = [](const PeerCredentials& /*peer*/) { return true; };
  options.control = [&controller](std::string request, const Caller& /*caller*/) {
    return answer_and_verify(controller, std::move(request));
  };
  play(sample, script_for(wire::text_of(input)), std::move(options));
  sample.executor.run(scheduler.stop());
}

const Target kTarget("control", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::control_target
