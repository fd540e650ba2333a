#include "nbd/client/secure_uri.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <map>
#include <utility>

#include "nbd/protocol/wire/text.h"
#include "store/api/names.h"

namespace varve {
namespace {

constexpr std::array<std::string_view, 5> kTlsParameters{
    "tls-psk-file", "tls-certificates", "tls-hostname", "tls-verify-peer", "tls-type"};

using UriParameters = std::map<std::string, std::string>;

std::string percent_decoded(std::string_view text) {
  std::string decoded;
  while (!text.empty()) {
    unsigned char code = 0;
    const bool is_escape = text.size() >= 3 && text.front() == '%' &&
                           std::from_chars(&text[1], &text[2] + 1, code, 16).ptr == &text[2] + 1;
    decoded += is_escape ? static_cast<char>(code) : text.front();
    text.remove_prefix(is_escape ? 3 : 1);
  }
  return decoded;
}

Result<> add_tls_parameter(UriParameters& parameters, const std::string& name, std::string value) {
  if (std::ranges::count(kTlsParameters, name) == 0) {
    return fail(Errc::invalid,
                "the URI has the unknown parameter {}; TLS takes tls-psk-file, tls-certificates, "
                "tls-hostname, tls-verify-peer and tls-type",
                quote(name));
  }
  if (value.empty() || value.find('\0') != std::string::npos) {
    return fail(Errc::invalid, "the URI's parameter {} needs a value, without %00", name);
  }
  if (parameters.emplace(name, std::move(value)).second) return {};
  return fail(Errc::invalid, "the URI has the parameter {} twice; give it once", name);
}

/// Returns the parameters for TLS, and appends the others to `plain` as they are.
Result<UriParameters> split_query(std::string_view query, std::string& plain) {
  UriParameters parameters;
  for (bool is_first = true; !query.empty();) {
    const std::string_view item = query.substr(1, query.find_first_of("&;", 1) - 1);
    const std::size_t equals = std::min(item.find('='), item.size());
    const std::string name = percent_decoded(item.substr(0, equals));
    if (in_lower_case(name).starts_with("tls")) {
      const std::string_view value = item.substr(std::min(equals + 1, item.size()));
      VARVE_TRY(add_tls_parameter(parameters, name, percent_decoded(value)));
    } else {
      plain += std::exchange(is_first, false) ? '?' : query.front();
      plain += item;
    }
    query.remove_prefix(1 + item.size());
  }
  return parameters;
}

Result<bool> parse_verify_peer(const std::string& value) {
  const std::string word = in_lower_case(value);
  if (word.empty() || word == "true" || word == "1" || word == "yes" || word == "on") return true;
  if (word == "false" || word == "0" || word == "no" || word == "off") return false;
  return fail(Errc::invalid, "tls-verify-peer is {}, but must be true or false", quote(value));
}

/// Takes `HOST:PORT` or `[ADDRESS%ZONE]:PORT`, where every part is optional.
std::string host_in(std::string_view address) {
  const std::string host = address.starts_with('[')
                               ? std::string(address.substr(1, address.find_first_of("%]") - 1))
                               : percent_decoded(address.substr(0, address.find(':')));
  return host.empty() ? "localhost" : host;
}

Result<TlsClientSettings> settings_for(std::string_view uri, UriParameters parameters) {
  const Result<bool> verifies = parse_verify_peer(parameters["tls-verify-peer"]);
  VARVE_TRY(verifies);
  TlsClientSettings settings{.key_file = parameters["tls-psk-file"],
                             .certificates = parameters["tls-certificates"],
                             .hostname = parameters["tls-hostname"],
                             .verifies_server = *verifies};
  if (!settings.key_file.empty() && !settings.certificates.empty()) {
    return fail(Errc::invalid, "the URI has both tls-psk-file and tls-certificates; give one");
  }
  const std::string& type = parameters["tls-type"];
  if (!type.empty() && type != (settings.key_file.empty() ? "x509" : "psk")) {
    return fail(Errc::invalid,
                "tls-type is {}, but must be psk with tls-psk-file, and x509 without", quote(type));
  }
  std::string_view authority = uri.substr(std::min(uri.find("//"), uri.size() - 2) + 2);
  authority = authority.substr(0, authority.find('/'));
  if (const std::size_t at = authority.rfind('@'); at != std::string_view::npos) {
    settings.user = percent_decoded(authority.substr(0, at));
    authority.remove_prefix(at + 1);
  }
  if (settings.hostname.empty() && uri.starts_with("nbds:")) settings.hostname = host_in(authority);
  if (settings.hostname.find('\0') == std::string::npos) return settings;
  return fail(Errc::invalid, "the URI's host has a zero byte");
}

}  // namespace

Result<SecureUri> parse_secure_uri(std::string_view uri) {
  uri = uri.substr(0, uri.find('#'));
  const std::string_view place = uri.substr(0, uri.find('?'));
  SecureUri secure{.plain = std::string(place)};
  Result<UriParameters> parameters = split_query(uri.substr(place.size()), secure.plain);
  VARVE_TRY(parameters);
  if (place.starts_with("nbds")) {
    Result<TlsClientSettings> settings = settings_for(place, std::move(*parameters));
    VARVE_TRY(settings);
    secure.tls = std::move(*settings);
    secure.plain.erase(3, 1);
  } else if (!parameters->empty()) {
    return fail(Errc::invalid, "the URI has {}, but would not use TLS; start it with nbds",
                parameters->begin()->first);
  }
  return secure;
}

}  // namespace varve
