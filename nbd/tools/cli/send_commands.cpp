// `varve send`, as the terminal sees it.

#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/quantities.h"
#include "nbd/tools/process/termination.h"
#include "nbd/tools/send/send.h"

namespace varve {
namespace {

struct SendArguments {
  static constexpr std::string_view kCommand = "send";
  Name name;
  std::string destination;
  bool follow = false;
};

struct SendReport {
  std::uint64_t snapshots = 0;
  Epoch hce{};
  std::uint64_t logical_bytes = 0;
  std::uint64_t wire_bytes = 0;
  VARVE_FIELDS(snapshots, hce, logical_bytes, wire_bytes)
};

std::string sent_line(const SendReport& sent) {
  const std::string state = fmt::format("The destination has HCE {}.\n", raw(sent.hce));
  if (sent.snapshots == 0 && sent.logical_bytes == 0) {
    return sent.hce == Epoch{} ? "Nothing was sent.\n" : "Nothing to send. " + state;
  }
  return fmt::format("Sent {} snapshot{}: {} of data, as {} on the wire. {}", sent.snapshots,
                     sent.snapshots == 1 ? "" : "s", show_size(sent.logical_bytes),
                     show_size(sent.wire_bytes), state);
}

Result<> run_send(Invocation& invocation, const SendArguments& arguments) {
  const SendPlan plan{invocation.store, arguments.name, arguments.destination};
  SendTotals totals;
  const auto report = [&] {
    const SendReport sent{totals.snapshots, totals.hce, totals.logical_bytes, totals.wire_bytes};
    return invocation.print(sent, sent_line(sent));
  };
  if (arguments.follow) {
    // If the follower hangs after a signal, another thread reports and ends the process.
    Termination termination([&] { std::ignore = report(); });
    VARVE_TRY(send_and_follow(plan, {say_event, [](std::uint64_t, std::uint64_t) {}}, totals,
                              termination));
  } else {
    ProgressBar bar;
    VARVE_TRY(send_once(plan, {say_event, std::bind_front(&ProgressBar::show, &bar)}, totals));
  }
  return report();
}

}  // namespace

// clang-format off
std::vector<CommandSpec> send_commands() {
  return {
    CommandOf<SendArguments>{
      .need = Need::write_chunks,
      .summary = "Copy a shard's snapshots to another store: first in full, then only the changes",
      .parameters = {
        {"NAME", &SendArguments::name, "A volume or a shard; the whole shard is sent"},
        {"DESTINATION_STORE", &SendArguments::destination, "A store's path, or its server's URI"},
        {"--follow", &SendArguments::follow, "Keep sending new commits, until SIGTERM or Ctrl-C"}},
      .details = "Each snapshot arrives whole or not at all, with its epoch, label and time. An interrupted send\n"
                 "resumes. A destination with commits or writes of its own is refused.",
      .examples = {"store.varve disk /mnt/backup/copy.varve",
                   "store.varve disk 'nbds://backup?tls-psk-file=keys.psk' --follow"},
      .run = run_send},
  };
}
// clang-format on

}  // namespace varve
