#include "tests/fuzz/rig/nbd_script.h"

#include "nbd/server/server.h"

namespace varve::fuzz {
namespace {

void add_counted(Input& input, Bytes bytes) {
  wire::append(input, static_cast<std::uint32_t>(bytes.size()));
  wire::append_bytes(input, bytes);
}

}  // namespace

Input begin_handshake() {
  Input input;
  wire::append(input, std::uint32_t{wire::handshake_flag::kAll});
  return input;
}

void add_option(Input& input, wire::Option option, Bytes data) {
  wire::append(input, wire::kOptionMagic, option);
  add_counted(input, data);
}

void add_export_query(Input& input, wire::Option option, std::string_view name) {
  Input data;
  add_counted(data, wire::bytes_of(name));
  wire::append(data, std::uint16_t{1}, wire::Info::name);
  add_option(input, option, data);
}

void add_context_query(Input& input, wire::Option option, std::string_view name,
                       std::initializer_list<std::string_view> contexts) {
  Input data;
  add_counted(data, wire::bytes_of(name));
  wire::append(data, static_cast<std::uint32_t>(contexts.size()));
  for (const std::string_view context : contexts) add_counted(data, wire::bytes_of(context));
  add_option(input, option, data);
}

void add_request(Input& input, const wire::Request& request) {
  wire::append(input, wire::kRequestMagic, request.flags, request.command, request.cookie,
               request.offset, request.length);
}

Input play(SampleStore& sample, Script script, ServerOptions options) {
  sim::SimExecutor& executor = sample.executor;
  Input received;
  Server server(executor, *sample.store, std::move(options));
  executor.run(
      server.serve(std::make_unique<ScriptedClient>(executor, std::move(script), received)));
  executor.run(server.stop());
  return received;
}

}  // namespace varve::fuzz
