// Writes what an NBD client sends, and plays it to a server.
#pragma once

#include <initializer_list>
#include <string_view>

#include "nbd/protocol/wire/request.h"
#include "nbd/server/options.h"
#include "tests/fuzz/rig/sample_store.h"
#include "tests/fuzz/rig/scripted_client.h"

namespace varve::fuzz {

/// The client's flags.
[[nodiscard]] Input begin_handshake();
void add_option(Input& input, wire::Option option, Bytes data = {});
/// INFO or GO.
void add_export_query(Input& input, wire::Option option, std::string_view name);
void add_context_query(Input& input, wire::Option option, std::string_view name,
                       std::initializer_list<std::string_view> contexts);
/// Without its payload.
void add_request(Input& input, const wire::Request& request);

/// Returns the start of what the server sent.
Input play(SampleStore& sample, Script script, ServerOptions options = {});

}  // namespace varve::fuzz
