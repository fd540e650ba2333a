#include "nbd/tools/cli/commands.h"

#include "nbd/tools/cli/command_of.h"

namespace varve {

void add_common_parameters(CommandSpec& command, bool asks) {
  const auto into = [](auto Invocation::* member) {
    return [member](Invocation& run, const std::string& text) {
      return parse_value(text, run.*member);
    };
  };
  if (command.need != Need::none) {
    const char* help = command.need == Need::own ? "A file, a block device, or rbd:POOL/IMAGE"
                                                 : "The store's path, or its server's URI";
    command.parameters.insert(command.parameters.begin(), {.synopsis = "STORE",
                                                           .help = help,
                                                           .is_required = true,
                                                           .assign = into(&Invocation::store)});
  }
  if (!asks) return;
  command.parameters.push_back({.synopsis = "--yes",
                                .help = "Do not ask first, even on a terminal",
                                .assign = into(&Invocation::is_confirmed)});
}

std::span<const CommandSpec> all_commands() {
  static const std::vector<CommandSpec> commands = [] {
    std::vector<CommandSpec> all;
    for (const auto& family :
         {host_commands(), volume_commands(), clone_commands(), query_commands(), mount_commands(),
          device_commands(), epoch_commands(), snapshot_commands(), send_commands(),
          media_commands(), image_commands(), group_commands()}) {
      all.insert(all.end(), family.begin(), family.end());
    }
    return all;
  }();
  return commands;
}

}  // namespace varve
