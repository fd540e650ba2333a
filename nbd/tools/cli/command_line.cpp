#include "nbd/tools/cli/command_line.h"

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <algorithm>

#include "nbd/tools/cli/help.h"
#include "nbd/tools/cli/values.h"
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
Result<const CommandSpec*> take_command(Words& words) {
  const std::string pair = words.size() > 1 ? words[0] + ' ' + words[1] : "";
  std::string similar;
  for (const CommandSpec& command : all_commands()) {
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

/// Sorts the words into options, by their name, and positional arguments.
Result<Words> sort_words(const CommandSpec& command, CLI::App& options, Words words) {
  const auto separator = std::ranges::find(words, "--");
  const Words literal(separator + (separator == words.end() ? 0 : 1), words.end());
  words.erase(separator, words.end());

  options.set_help_flag();
  options.allow_extras();
  for (const Parameter& parameter : command.parameters) {
    const std::string word(parameter.word);
    if (parameter.type == Parameter::Type::flag) {
      options.add_flag(word)->disable_flag_override();
    } else if (parameter.is_option()) {
      options.add_option(word)->take_all();
    }
  }
  try {
    std::ranges::reverse(words);
    options.parse(words);
  } catch (const CLI::ParseError& error) {
    const std::string_view what = error.what();
    const std::string_view option = what.substr(0, what.find_first_of(": "));
    return wrong_usage(command, what.ends_with("missing")
                                    ? fmt::format("{} needs a value", option)
                                    : fmt::format("the flag {} takes no value", quote(option)));
  }
  Words arguments = options.remaining();
  for (const std::string& word : arguments) {
    if (word.size() > 1 && word.starts_with('-')) {
      return fail(Errc::invalid, "'varve {0}' has no option {1}; see 'varve {0} --help'",
                  command.name, quote(word));
    }
  }
  arguments.insert(arguments.end(), literal.begin(), literal.end());
  return arguments;
}

Result<> add_field(Json& request, const CommandSpec& command, const Parameter& parameter,
                   const Words& values) {
  if (values.empty() && !parameter.required) return {};
  if (values.empty()) return wrong_usage(command, fmt::format("{} is missing", parameter.word));
  const bool repeats = parameter.type == Parameter::Type::texts;
  if (values.size() > 1 && !repeats && parameter.type != Parameter::Type::flag) {
    return fail(Errc::invalid, "{} is given twice; give it once", parameter.word);
  }
  Json& field = request[std::string(parameter.field)];
  for (const std::string& text : values) {
    // As in `--label $UNSET --sync`.
    if (parameter.is_option() && text.starts_with("--")) {
      return wrong_usage(command, fmt::format("{} needs a value", parameter.word));
    }
    Result<Json> value = parse_value(parameter.type, text);
    if (!value) return fail(Errc::invalid, "{}: {}", parameter.word, value.error().message);
    (repeats ? field.emplace_back() : field) = std::move(*value);
  }
  return {};
}

Result<> check_combination(const CommandSpec& command, const Json& request) {
  if (request.contains("flush_only") && (request.contains("sync") || request.contains("label"))) {
    return fail(Errc::invalid, "--flush-only makes no snapshot; leave out --sync and --label");
  }
  if (command.name == "set" && request.size() == 2) {
    return wrong_usage(command, "there is nothing to set");
  }
  return {};
}

Result<Invocation> parse_arguments(const CommandSpec& command, Words words) {
  CLI::App options;
  const Result<Words> arguments = sort_words(command, options, std::move(words));
  VARVE_TRY(arguments);
  auto argument = arguments->begin();
  Invocation invocation{.command = &command};
  if (command.need != Need::none) {
    if (argument == arguments->end() || argument->empty()) {
      return wrong_usage(command, "STORE is missing");
    }
    invocation.store = *argument++;
  }
  invocation.request["command"] = command.name;
  for (const Parameter& parameter : command.parameters) {
    Words values;
    if (parameter.is_option()) {
      values = options.get_option(std::string(parameter.word))->results();
    } else if (parameter.type == Parameter::Type::texts) {
      values.assign(std::exchange(argument, arguments->end()), arguments->end());
    } else if (argument != arguments->end()) {
      values.push_back(*argument++);
    }
    VARVE_TRY(add_field(invocation.request, command, parameter, values));
  }
  if (argument != arguments->end()) {
    return wrong_usage(command, fmt::format("{} is one argument too many", quote(*argument)));
  }
  VARVE_TRY(check_combination(command, invocation.request));
  return invocation;
}

std::string version_json() {
  return Json{{"version", VARVE_VERSION}, {"format_version", kFormatVersion}}.dump() + '\n';
}

}  // namespace

bool asks_for_json(std::span<const std::string> arguments) {
  return has_option(arguments, "--json");
}

Result<Invocation> parse_command_line(std::span<const std::string> arguments) {
  Words words(arguments.begin(), arguments.end());
  const auto separator = std::ranges::find(words, "--");
  words.erase(std::remove(words.begin(), separator, "--json"), separator);
  if (words.empty()) return fail(Errc::invalid, "the command is missing; see 'varve --help'");
  if (words[0] == "--version" || words[0] == "-V") {
    return Invocation{.text = asks_for_json(arguments) ? version_json() : version_line()};
  }

  const bool help = words[0] == "help" || has_option(words, "--help") || has_option(words, "-h");
  if (words[0] == "help") words.erase(words.begin());
  if (words.empty()) return Invocation{.text = overview_help()};
  const Result<const CommandSpec*> command = take_command(words);
  if (help) return Invocation{.text = command ? command_help(**command) : overview_help()};
  VARVE_TRY(command);
  return parse_arguments(**command, std::move(words));
}

}  // namespace varve
