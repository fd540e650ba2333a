// The input is the settings file of a unit.

#include <algorithm>

#include "nbd/protocol/wire/bytes.h"
#include "nbd/server/host/unit_settings.h"
#include "tests/fuzz/rig/target.h"

namespace varve::fuzz::environment_file_target {
namespace {

std::vector<Input> seeds() {
  std::vector<Input> inputs;
  for (const std::string_view text :
       {"STORE=/a b \r\nOPTIONS=--create \\\n d:1G\n",
        "\xEF\xBB\xBF# a\n[Service]\nA = 'b' \"\\\"\"c", "export A=b\n; c\n"}) {
    const Bytes bytes = wire::bytes_of(text);
    inputs.emplace_back(bytes.begin(), bytes.end());
  }
  return inputs;
}

void run_input(Bytes input) {
  const Result<std::vector<Assignment>> first = parse_environment_file(wire::text_of(input));
  if (!first) {
    VARVE_ASSERT(first.error().message.find_first_of("\r\n") == std::string::npos);
    return;
  }
  // What was accepted means the same when each value is written in double quotes.
  std::string quoted;
  for (const Assignment& assignment : *first) {
    quoted += assignment.name + "=\"";
    for (const char letter : assignment.value) {
      if (letter == '"' || letter == '\\') quoted += '\\';
      quoted += letter;
    }
    quoted += "\"\n";
  }
  const Result<std::vector<Assignment>> again = parse_environment_file(quoted);
  VARVE_ASSERT(again && std::ranges::equal(*first, *again, [](const auto& one, const auto& other) {
                 return one.name == other.name && one.value == other.value;
               }));
}

const Target kTarget("environment_file", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::environment_file_target
