#include "nbd/tools/cli/mount_helper.h"

#include <ranges>

#include "store/api/names.h"

namespace varve {
namespace {

struct HelperCall {
  std::vector<std::string> operands;
  std::string options;
  /// The letters of the flags that take no value.
  std::string flags;
};

std::string_view name_of_program(std::string_view path) { return path.substr(path.rfind('/') + 1); }

Result<HelperCall> parse_helper_call(std::span<const std::string> arguments) {
  HelperCall call;
  for (auto word = arguments.begin(); word != arguments.end(); ++word) {
    if (*word == "-N") return fail(Errc::unsupported, "-N is not supported; use nsenter");
    if (*word == "-o" || *word == "-t") {
      if (word + 1 == arguments.end()) return fail(Errc::invalid, "{} needs a value", *word);
      if (*word++ == "-o") call.options = *word;
    } else if (word->starts_with('-')) {
      call.flags += word->substr(1);
    } else {
      call.operands.push_back(*word);
    }
  }
  return call;
}

}  // namespace

bool is_mount_helper(std::string_view program) {
  return name_of_program(program) == "mount.varve" || name_of_program(program) == "umount.varve";
}

Result<std::vector<std::string>> translate_helper_call(std::string_view program,
                                                       std::span<const std::string> arguments) {
  using HelperWords = std::vector<std::string>;
  const Result<HelperCall> call = parse_helper_call(arguments);
  if (!call) return failure_of(call);
  const HelperWords& operands = call->operands;
  if (name_of_program(program) == "umount.varve") {
    if (operands.size() != 1) return fail(Errc::invalid, "usage: umount.varve DIR [-l]");
    HelperWords words{"unmount", "--", operands[0]};
    if (call->flags.find('l') != std::string::npos) words.insert(words.begin() + 1, "--lazy");
    return words;
  }
  if (operands.size() != 2)
    return fail(Errc::invalid, "usage: mount.varve STORE:EXPORT DIR [-o OPTIONS]");
  const std::size_t colon = operands[0].rfind(':');
  if (colon == std::string::npos) {
    return fail(Errc::invalid, "{} is not STORE:EXPORT, such as main:disk", quote(operands[0]));
  }
  if (call->flags.find('f') != std::string::npos) return HelperWords();

  // mount(8) says "rw" whenever nobody has said "ro", even of a snapshot.
  std::string options = call->options;
  if (options == "rw" || options.starts_with("rw,")) options.erase(0, 3);
  HelperWords words{"mount", "--", operands[0].substr(0, colon), operands[0].substr(colon + 1),
                    operands[1]};
  if (!options.empty()) words.insert(words.begin() + 1, {"-o", options});
  return words;
}

}  // namespace varve
