// The input is a file of pre-shared keys.
#include "nbd/protocol/tls/key_file.h"

#include <algorithm>

#include "nbd/protocol/wire/bytes.h"
#include "tests/fuzz/rig/target.h"

namespace varve::fuzz::key_file_target {
namespace {

std::vector<Input> seeds() {
  const std::string key(2 * kMinKeyBytes, 'a');
  const std::string plain = "alice:" + key + "\n";
  std::string wide = "\xFF\xFE";
  for (const char letter : plain) wide += {letter, '\0'};
  std::vector<Input> inputs;
  const std::string untidy = "\xEF\xBB\xBF# keys\r\n\r\n bob : " + key + "\r" + plain;
  for (const std::string& text : {plain, wide, untidy, "#613a62:" + key}) {
    const Bytes bytes = wire::bytes_of(text);
    inputs.emplace_back(bytes.begin(), bytes.end());
  }
  return inputs;
}

void run_input(Bytes input) {
  const Result<PresharedKeys> keys = parse_key_file(wire::text_of(input));
  if (!keys) {
    VARVE_ASSERT(keys.error().message.find_first_of("\r\n") == std::string::npos);
    VARVE_ASSERT(keys.error().message.find("aaaa") == std::string::npos);
    return;
  }
  // What was accepted means the same when it is written plainly. The first line keeps a name from
  // passing for a byte-order mark.
  std::string plain = "\n";
  for (const auto& [user, key] : *keys) {
    std::string name = " " + user;
    const auto is_text = [](unsigned char letter) { return letter >= ' ' && letter <= '~'; };
    if (user.find(':') != std::string::npos || std::ranges::all_of(user, is_text)) {
      name = "#";
      for (const char letter : user)
        name += fmt::format("{:02x}", static_cast<unsigned char>(letter));
    }
    plain += fmt::format("{}:{}\n", name, key);
  }
  const Result<PresharedKeys> again = parse_key_file(plain);
  VARVE_ASSERT(again && *again == *keys);
}

const Target kTarget("key_file", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::key_file_target
