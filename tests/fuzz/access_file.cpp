// The input is a file of access rules.
#include "nbd/protocol/wire/bytes.h"
#include "nbd/server/access/rules.h"
#include "tests/fuzz/rig/target.h"

namespace varve::fuzz::access_file_target {
namespace {

std::vector<Input> seeds() {
  const std::string plain = "alice manage alice-* \"my disk\" # hers\nlocal:ops admin *\n";
  std::string wide = "\xFF\xFE";
  for (const char letter : plain) wide += {letter, '\0'};
  std::vector<Input> inputs;
  for (const std::string& text :
       {plain, wide, std::string("\xEF\xBB\xBF#\r\nzo\xEB read [a-c]?\r")}) {
    const Bytes bytes = wire::bytes_of(text);
    inputs.emplace_back(bytes.begin(), bytes.end());
  }
  return inputs;
}

void run_input(Bytes input) {
  const Result<AccessRules> rules = parse_access_rules(wire::text_of(input));
  if (!rules) {
    VARVE_ASSERT(rules.error().message.find_first_of("\r\n") == std::string::npos);
    return;
  }
  VARVE_ASSERT(!rights_of(&*rules, {}).has_any());
  for (const auto& [user, grants] : *rules) {
    const Rights rights = rights_of(&*rules, {user});
    VARVE_ASSERT(rights.has_any());
    VARVE_ASSERT(!rights.has_everywhere(Right::read) || rights.on(".any/name") >= Right::read);
  }
}

const Target kTarget("access_file", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::access_file_target
