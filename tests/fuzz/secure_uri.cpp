// The input is an NBD URI.
#include "nbd/client/secure_uri.h"

#include "nbd/protocol/wire/bytes.h"
#include "tests/fuzz/rig/target.h"

namespace varve::fuzz::secure_uri_target {
namespace {

std::vector<Input> seeds() {
  std::vector<Input> inputs;
  for (const std::string_view uri :
       {"nbd://host:1/disk", "nbds://a%3Ab@[::1%25lo]:1/disk?tls-psk-file=a%20b#end",
        "nbds+unix:///?tls-certificates=pki&socket=s;tls-hostname=h&tls-verify-peer=false"}) {
    const Bytes bytes = wire::bytes_of(uri);
    inputs.emplace_back(bytes.begin(), bytes.end());
  }
  return inputs;
}

void run_input(Bytes input) {
  const std::string_view uri = wire::text_of(input);
  const Result<SecureUri> secure = parse_secure_uri(uri);
  if (!secure) {
    VARVE_ASSERT(secure.error().message.find_first_of("\r\n") == std::string::npos);
    return;
  }
  VARVE_ASSERT(secure->tls.has_value() == uri.starts_with("nbds"));
  if (!uri.starts_with("nbds:")) return;
  VARVE_ASSERT(secure->tls && !secure->tls->hostname.empty());
  // Nothing about TLS is left for libnbd.
  const Result<SecureUri> again = parse_secure_uri(secure->plain);
  VARVE_ASSERT(again && !again->tls && again->plain == secure->plain);
}

const Target kTarget("secure_uri", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::secure_uri_target
