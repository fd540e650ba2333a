// What each command takes and how its help reads. The parser and `--help` both work from this.
#pragma once

#include <cstdint>
#include <span>
#include <string_view>
#include <vector>

#include "nbd/tools/session/need.h"

namespace varve {

struct Parameter {
  enum class Type : std::uint8_t {
    flag,
    text,
    texts,  ///< May be repeated; as an argument it takes all that are left.
    file,   ///< A path that becomes absolute.
    name,
    label,
    export_name,
    snapshot_name,
    epoch,
    epoch_or_label,
    size,
    time,
    timeout,
    compression,
    saving,
    keep_rule,
  };

  /// `--size` for an option, `VOLUME` for a positional argument.
  std::string_view word;
  /// What an option's value is called in the help.
  std::string_view placeholder;
  /// Where the value goes in the request.
  std::string_view field;
  Type type = Type::flag;
  std::string_view help;
  bool required = false;

  [[nodiscard]] bool is_option() const { return word.starts_with("--"); }
};

struct CommandSpec {
  std::string_view name;
  Need need = Need::change;
  std::string_view summary;
  /// Besides STORE and --json.
  std::vector<Parameter> parameters;
  std::string_view details;
  /// Each lacks the leading `varve NAME`.
  std::vector<std::string_view> examples;
};

/// In the order of the help.
[[nodiscard]] std::span<const CommandSpec> all_commands();

}  // namespace varve
