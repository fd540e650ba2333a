// The input is the body of a request to the volume plugin.

#include "nbd/protocol/wire/bytes.h"
#include "nbd/tools/plugin/plugin_protocol.h"
#include "tests/fuzz/rig/target.h"

namespace varve::fuzz::plugin_request_target {
namespace {

std::vector<Input> seeds() {
  const Bytes bytes =
      wire::bytes_of(R"({"Name":"pg-1","ID":"b87d","Opts":{"size":"1G","fs":null}})");
  return {Input(bytes.begin(), bytes.end())};
}

void run_input(Bytes input) {
  const Result<PluginRequest> request = parse_plugin_request(wire::text_of(input));
  if (!request) {
    VARVE_ASSERT(plugin_error_reply(request.error()).starts_with(R"({"Err":")"));
    return;
  }
  const std::string& name = request->name;
  VARVE_ASSERT(!name.starts_with('.') && !name.starts_with('-') && name.find('/') == name.npos &&
               name.find('\0') == name.npos);
}

const Target kTarget("plugin_request", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::plugin_request_target
