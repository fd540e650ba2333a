// The input is all that a client sends, from its flags on.
#include "tests/fuzz/rig/nbd_script.h"

namespace varve::fuzz::handshake_target {
namespace {

std::vector<Input> seeds() {
  using wire::Option;
  std::vector<Input> inputs;
  for (const std::string_view name :
       {"", "disk", "copy", "disk@2", "disk@first", "disk@hce", "disk+5", "+control"}) {
    Input& modern = inputs.emplace_back(begin_handshake());
    add_option(modern, Option::structured_reply);
    add_context_query(modern, Option::list_meta_context, name, {"base:", "qemu:"});
    add_context_query(modern, Option::set_meta_context, name,
                      {"base:allocation", "qemu:dirty-bitmap:1"});
    add_export_query(modern, Option::info, name);
    add_export_query(modern, Option::go, name);
    add_request(modern, {.command = wire::Command::block_status, .length = 65536});

    Input& old = inputs.emplace_back(begin_handshake());
    add_option(old, Option::export_name, wire::bytes_of(name));
  }
  Input& browsing = inputs.emplace_back(begin_handshake());
  for (const Option option : {Option::start_tls, Option::list, Option::abort}) {
    add_option(browsing, option);
  }
  return inputs;
}

void run_input(Bytes input) {
  SampleStore sample(input);
  const Input received = play(sample, {Input(input.begin(), input.end())});
  VARVE_ASSERT(wire::text_of(received).starts_with("NBDMAGIC"));
}

const Target kTarget("handshake", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::handshake_target
