#include "nbd/tools/cli/render.h"

#include <fmt/core.h>

#include "nbd/protocol/control/json.h"
#include "nbd/tools/cli/group_command.h"
#include "nbd/tools/cli/views.h"

namespace varve {
namespace {

std::string dropped_line(const Json& reply) {
  const Json& dropped = reply.at("dropped");
  if (dropped.empty()) return fmt::format("No snapshot of {} to drop.\n", text_at(reply, "shard"));
  return fmt::format("Dropped snapshot{} {} of {}.\n", dropped.size() > 1 ? "s" : "",
                     epoch_list(dropped), text_at(reply, "shard"));
}

std::string committed_line(const Json& request, const Json& reply) {
  const std::string epoch = text_at(reply, "epoch");
  if (reply.at("snapshot") == false && !request.contains("flush_only")) {
    return fmt::format("Epoch {} of {} is committed, but no snapshot of it is kept.\n", epoch,
                       text_at(reply, "shard"));
  }
  if (reply.at("snapshot") == false) {
    return fmt::format("Closed epoch {} of {}, with no snapshot.\n", epoch,
                       text_at(reply, "shard"));
  }
  const std::string name = text_at(request, "name");
  const std::string alias =
      has_text(reply, "label") ? fmt::format(", also {}@{}", name, text_at(reply, "label")) : "";
  return fmt::format("Committed epoch {}: {}@{}{}\n", text_at(reply, "closed_epoch"), name, epoch,
                     alias);
}

std::string settings_lines(const Json& request, const Json& reply) {
  std::string text;
  if (request.contains("mark_complete")) text = text_at(reply, "name") + ": complete.\n";
  if (reply.contains("compress")) {
    text +=
        fmt::format("{}: compression {}.\n", text_at(reply, "name"), text_at(reply, "compress"));
  }
  if (reply.contains("min_saving_percent")) {
    text += fmt::format("{}: chunks stay raw unless they shrink by over {}%.\n",
                        text_at(reply, "name"), text_at(reply, "min_saving_percent"));
  }
  text += fmt::format("Shard {}: {}.\n", text_at(reply, "shard"), schedule_phrase(reply));
  return reply.at("dropped").empty() ? text : text + dropped_line(reply);
}

std::string stat_lines(const Json& request, const Json& reply) {
  if (!request.contains("name")) return store_view(reply);
  return reply.contains("snapshots") ? timeline_view(reply) : epoch_view(reply);
}

std::string sent_line(const Json& reply) {
  const std::string state = fmt::format("The destination has HCE {}.\n", text_at(reply, "hce"));
  if (reply.at("snapshots") == 0 && reply.at("logical_bytes") == 0) {
    return reply.at("hce") == 0 ? "Nothing was sent.\n" : "Nothing to send. " + state;
  }
  return fmt::format("Sent {} snapshot{}: {} of data, as {} on the wire. {}",
                     text_at(reply, "snapshots"), reply.at("snapshots") == 1 ? "" : "s",
                     size_at(reply, "logical_bytes"), size_at(reply, "wire_bytes"), state);
}

std::string epochs_line(std::string_view action, const Json& reply) {
  return fmt::format("{}: shard {} has HCE {}, and staging is {}.\n", action,
                     text_at(reply, "shard"), text_at(reply, "hce"), text_at(reply, "staging"));
}

}  // namespace

std::string render_reply(const Json& request, const Json& reply) {
  const std::string command = text_at(request, "command");
  if (command == "list") return volumes_view(reply);
  if (command == "stat") return stat_lines(request, reply);
  if (command == "check" || command == "scrub") return damage_view(reply);
  if (command == "commit") return committed_line(request, reply);
  if (command.starts_with("group")) return group_view(request, reply);
  if (command == "attach") return text_at(reply, "device") + '\n';
  if (command == "detach") return fmt::format("Detached {}.\n", text_at(reply, "device"));
  if (command == "send") return sent_line(reply);
  if (command == "flush") return epochs_line("Flushed", reply);
  if (command == "abort") return epochs_line("Aborted", reply);
  if (command == "rollback") return epochs_line("Rolled back to " + text_at(reply, "to"), reply);
  if (command == "slip" || command == "drop") return dropped_line(reply);
  if (command == "set") return settings_lines(request, reply);
  if (command == "remove") return fmt::format("Removed {}.\n", text_at(reply, "name"));
  if (command.starts_with("mirror")) {
    return fmt::format("{} {}.\n", command.ends_with("attach") ? "Attached" : "Detached",
                       text_at(request, "path"));
  }

  const std::string size = size_at(reply, "size_bytes");
  if (command == "format") {
    return fmt::format("Formatted a store of {}{}.\n", size,
                       request.contains("mirror") ? ", with a mirror" : "");
  }
  const std::string name = reply.value("name", "the store");
  if (command == "import" || command == "export") {
    return fmt::format("{} {}: {}, with {} of data in {} on the wire.\n",
                       command == "import" ? "Imported" : "Exported", name, size,
                       size_at(reply, "logical_bytes"), size_at(reply, "wire_bytes"));
  }
  if (command == "resize") return fmt::format("Resized {} to {}.\n", name, size);
  if (command == "clone") return fmt::format("Cloned {} as {}.\n", text_at(reply, "origin"), name);
  return fmt::format("Created {}: {}, in shard {}.\n", name, size, text_at(reply, "shard"));
}

}  // namespace varve
