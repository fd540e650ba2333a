// The table of the program's commands. The parser, the help, the man pages and the completion all
// work from it. Its rows are written as CommandOf (command_of.h).
#pragma once

#include <any>
#include <functional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "iouring/result.h"
#include "nbd/tools/session/session.h"

namespace varve {

struct Invocation;

struct Parameter {
  /// `--size SIZE` for an option, `--force` for a flag, and `VOLUME` for a positional argument.
  std::string synopsis;
  std::string_view help;
  bool is_required = false;
  /// An option may be given again, and an argument takes all the words that are left.
  bool repeats = false;
  /// An option that cannot be given together with this one.
  std::string_view excludes;
  /// Parses one value, and puts it in its place.
  std::function<Result<>(Invocation&, const std::string&)> assign;

  [[nodiscard]] std::string word() const { return synopsis.substr(0, synopsis.find(' ')); }
  [[nodiscard]] bool is_option() const { return synopsis.starts_with('-'); }
  [[nodiscard]] bool is_flag() const { return is_option() && word() == synopsis; }
};

struct CommandSpec {
  std::string_view name;
  Need need = Need::change;
  std::string_view summary;
  /// All but --json.
  std::vector<Parameter> parameters;
  std::string_view details;
  /// Each lacks the leading `varve NAME`.
  std::vector<std::string_view> examples;
  /// The command's request before any parameter has been assigned.
  std::any blank_request;
  std::function<Result<>(Invocation&)> run;
};

// Each is at the end of the file of the same name.
[[nodiscard]] std::vector<CommandSpec> host_commands();
[[nodiscard]] std::vector<CommandSpec> volume_commands();
[[nodiscard]] std::vector<CommandSpec> clone_commands();
[[nodiscard]] std::vector<CommandSpec> query_commands();
[[nodiscard]] std::vector<CommandSpec> mount_commands();
[[nodiscard]] std::vector<CommandSpec> device_commands();
[[nodiscard]] std::vector<CommandSpec> epoch_commands();
[[nodiscard]] std::vector<CommandSpec> snapshot_commands();
[[nodiscard]] std::vector<CommandSpec> send_commands();
[[nodiscard]] std::vector<CommandSpec> media_commands();
[[nodiscard]] std::vector<CommandSpec> image_commands();
[[nodiscard]] std::vector<CommandSpec> group_commands();

/// In the order of the help.
[[nodiscard]] std::span<const CommandSpec> all_commands();

}  // namespace varve
