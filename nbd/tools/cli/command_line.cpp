#include "nbd/tools/cli/command_line.h"

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <algorithm>

#include "nbd/tools/cli/help.h"
#include "store/api/limits.h"
#include "store/api/names.h"

namespace varve {
namespace {

using Words = std::vector<std::string>;

bool has_option(std::span<const std::string> words, std::string_view option) {
  const auto end = std::ranges::find(words, "--");
  return std::find(words.begin(), end, option) != end;
}

Failure wrong_usage(const CommandSpec& command, const std::string& problem) {
  return fail(Errc::invalid, "{}; for example: varve {} {}", problem, command.name,
              command.examples.front());
}

/// Takes the command's one or two words off the front.
Result<const CommandSpec*> take_command(Words& words, std::span<const CommandSpec> commands) {
  const std::string pair = words.size() > 1 ? words[0] + ' ' + words[1] : "";
  std::string similar;
  for (const CommandSpec& command : commands) {
    if (command.name == words[0] || command.name == pair) {
      words.erase(words.begin(), words.begin() + (command.name == pair ? 2 : 1));
      return &command;
    }
    if (words[0].size() > 1 && command.name.starts_with(words[0].substr(0, 3))) {
      similar += fmt::format("'{}' or ", command.name);
    }
  }
  return fail(Errc::invalid, "there is no command {}; try {}'varve --help'", quote(words[0]),
              similar);
}

/// Gives what is wrong with one value, or nothing, as a validator of CLI11 does.
std::string take_value(const Parameter& parameter, const CLI::Option& option, const Words& words,
                       const std::string& text, Invocation& invocation) {
  if (option.count() > 1 && !parameter.repeats && !parameter.is_flag()) {
    return "this option is given twice; give it once";
  }
  // As in `--label $UNSET --sync`.
  if (parameter.is_option() && text.starts_with("--")) return "this option needs a value";
  if (!parameter.is_option() && text.size() > 1 && text[0] == '-' && has_option(words, text)) {
    return fmt::format("{} looks like an option; put -- before it", quote(text));
  }
  const Result<> assigned = parameter.assign(invocation, text);
  return assigned ? "" : assigned.error().message;
}

void declare_parameters(CLI::App& parser, const Words& words, Invocation& invocation) {
  for (const Parameter& parameter : invocation.command->parameters) {
    CLI::Option* option = parameter.is_flag() ? parser.add_flag(parameter.word())
                                              : parser.add_option(parameter.word())->take_all();
    if (parameter.repeats && !parameter.is_option()) option->expected(-1);
    option->required(parameter.is_required)->check([&, option](const std::string& text) {
      return take_value(parameter, *option, words, text, invocation);
    });
  }
  for (const Parameter& parameter : invocation.command->parameters) {
    if (parameter.excludes.empty()) continue;
    parser.get_option(parameter.word())->excludes(std::string(parameter.excludes));
  }
}

Result<> parse_parameters(const Words& words, Invocation& invocation) {
  const CommandSpec& command = *invocation.command;
  invocation.request = command.blank_request;
  CLI::App parser;
  parser.set_help_flag();
  parser.allow_extras();
  declare_parameters(parser, words, invocation);
  Result<> outcome;
  try {
    parser.parse(Words(words.rbegin(), words.rend()));
  } catch (const CLI::ValidationError& error) {
    outcome = fail(Errc::invalid, "{}", error.what());
  } catch (const CLI::ArgumentMismatch&) {
    // An option takes whatever word follows it, so only the last word can lack a value.
    outcome = wrong_usage(command, words.back() + " needs a value");
  } catch (const CLI::ParseError& error) {
    outcome = wrong_usage(command, error.what());
  }
  // A word that is left over comes first, because it may be the cause of any other mistake.
  if (parser.remaining_size() == 0) return outcome;
  const Words extras = parser.remaining();
  const std::string& extra = extras[extras.front() == "--" ? 1 : 0];
  if (extra.size() > 1 && extra.starts_with('-')) {
    if (!has_option(words, extra) && std::ranges::find(words, extra) != words.end()) {
      return fail(Errc::invalid, "{} is one argument too many; options must come before the --",
                  quote(extra));
    }
    return fail(Errc::invalid, "'varve {0}' has no option {1}; see 'varve {0} --help'",
                command.name, quote(extra));
  }
  return wrong_usage(command, fmt::format("{} is one argument too many", quote(extra)));
}

struct VersionReport {
  std::string version = VARVE_VERSION;
  std::uint32_t format_version = kFormatVersion;
  VARVE_FIELDS(version, format_version)
};

}  // namespace

Result<> parse_command_line(std::span<const std::string> arguments, Invocation& invocation,
                            std::span<const CommandSpec> commands) {
  invocation.as_json = has_option(arguments, "--json");
  Words words(arguments.begin(), arguments.end());
  const auto separator = std::ranges::find(words, "--");
  words.erase(std::remove(words.begin(), separator, "--json"), separator);
  if (words.empty()) return fail(Errc::invalid, "the command is missing; see 'varve --help'");
  if (words[0] == "--version" || words[0] == "-V") {
    invocation.text = invocation.as_json ? encode_reply(VersionReport{}) + '\n' : version_line();
    return {};
  }

  const bool help = words[0] == "help" || has_option(words, "--help") || has_option(words, "-h");
  if (words[0] == "help") words.erase(words.begin());
  const Result<const CommandSpec*> command =
      words.empty() ? nullptr : take_command(words, commands);
  if (help) {
    invocation.text =
        command.value_or(nullptr) != nullptr ? command_help(**command) : overview_help();
    return {};
  }
  VARVE_TRY(command);
  invocation.command = *command;
  return parse_parameters(words, invocation);
}

}  // namespace varve
