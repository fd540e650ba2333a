#include <fmt/format.h>

#include <map>
#include <set>

#include "packaging/manual/manual.h"

namespace varve {
namespace {

constexpr std::string_view kCompletionScript = R"script(# shellcheck shell=bash
# Bash completion for varve. Whatever this does not know is completed as a file name.
_varve() {{
  local word=${{COMP_WORDS[COMP_CWORD]}} command='' choices='' i
  for ((i = 1; i < COMP_CWORD; i++)); do command+="${{COMP_WORDS[i]}} "; done
  case $command in
    '' | 'help ') choices='{commands}' ;;
{second_words}    *' --compress ') choices='auto none lz4 lz4hc zstd' ;;
    *' --io ') choices='direct buffered' ;;
    *) [[ $word == -* ]] || return 0 ;;&
{options}  esac
  mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$word")
}}
complete -o default -F _varve varve
)script";

}  // namespace

std::string bash_completion() {
  std::set<std::string_view> commands{"help", "--help", "--version"};
  std::map<std::string_view, std::vector<std::string_view>> families;
  std::string options;
  for (const CommandSpec& command : all_commands()) {
    const std::string_view first = command.name.substr(0, command.name.find(' '));
    commands.insert(first);
    if (first != command.name) families[first].push_back(command.name.substr(first.size() + 1));
    std::vector<std::string> words{"--help", "--json"};
    for (const Parameter& parameter : command.parameters) {
      if (parameter.is_option()) words.push_back(parameter.word());
    }
    options += fmt::format("    '{} '*) choices='{}' ;;\n", command.name, fmt::join(words, " "));
  }
  std::string second_words;
  for (const auto& [first, rest] : families) {
    second_words += fmt::format("    '{} ') choices='{}' ;;\n", first, fmt::join(rest, " "));
  }
  return fmt::format(kCompletionScript, fmt::arg("commands", fmt::join(commands, " ")),
                     fmt::arg("second_words", second_words), fmt::arg("options", options));
}

}  // namespace varve
