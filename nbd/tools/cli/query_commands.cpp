// `varve list`, `stat` and `diff`.

#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/diff_printer.h"
#include "nbd/tools/cli/rates.h"
#include "nbd/tools/cli/views.h"

namespace varve {
namespace {

struct StatArguments : StatRequest {
  bool watch = false;
};

template <typename Form>
Result<> print_form(Invocation& invocation, const Result<Form>& reply) {
  VARVE_TRY(reply);
  return invocation.print(*reply, stat_view(*reply));
}

Result<> run_stat(Invocation& invocation, const StatArguments& arguments) {
  const StatRequest& request = arguments;
  if (arguments.watch) return watch_rates(invocation, {request.name});
  Session& session = invocation.session();
  if (!request.name) return print_form(invocation, session.call<StatRequest, StoreStat>(request));
  if (request.name->kind == ExportName::Kind::staging) {
    return print_form(invocation, session.read_timeline(request));
  }
  return print_form(invocation, session.call<StatRequest, EpochStat>(request));
}

}  // namespace

// clang-format off
std::vector<CommandSpec> query_commands() {
  return {
    CommandOf<ListRequest>{
      .need = Need::query,
      .summary = "List the volumes, and who is connected",
      .examples = {"store.varve"},
      .run = ask_store(volumes_view)},
    CommandOf<StatArguments>{
      .need = Need::query,
      .summary = "Show the space and state of the store, a volume or a snapshot",
      .parameters = {
        {"NAME[@EPOCH]", &StatArguments::name, "A volume or a shard, or one of its snapshots"},
        {"--watch", &StatArguments::watch, "Print the server's rates each second, until Ctrl-C"}},
      .examples = {"store.varve", "store.varve disk", "store.varve disk@7 --json", "store.varve --watch"},
      .run = run_stat},
    CommandOf<DiffRequest>{
      .need = Need::query,
      .summary = "List the ranges that differ between two epochs of a volume",
      .parameters = {
        {"VOLUME@EPOCH", &DiffRequest::from, "A snapshot"},
        {"VOLUME[@EPOCH]", &DiffRequest::to, "Another snapshot, or the live volume"}},
      .examples = {"store.varve disk@7 disk@9", "store.varve disk@hce disk --json"},
      .run = print_diff},
  };
}
// clang-format on

}  // namespace varve
