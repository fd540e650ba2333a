#include "nbd/client/secure_uri.h"

#include <libnbd.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cerrno>
#include <charconv>
#include <csignal>
#include <optional>

#include "nbd/tls/key_file.h"
#include "store/api/names.h"

namespace varve {
namespace {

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

/// Removes a parameter from the URI's query, and returns its value.
std::optional<std::string> take_parameter(std::string& uri, std::string_view name) {
  const std::string lead = fmt::format("{}=", name);
  for (std::size_t at = uri.find('?'); at != std::string::npos;
       at = uri.find_first_of("&;", at + 1)) {
    if (uri.compare(at + 1, lead.size(), lead) != 0) continue;
    const std::size_t end = std::min(uri.find_first_of("&;", at + 1), uri.size());
    const std::size_t start = at + 1 + lead.size();
    std::string value = percent_decoded(std::string_view(uri).substr(start, end - start));
    uri.erase(end == uri.size() ? at : at + 1, end - at);
    return value;
  }
  return std::nullopt;
}

std::string user_in(std::string_view uri) {
  uri.remove_prefix(uri.find("://") + 3);
  const std::size_t end = uri.find_first_of("@/?");
  return end != std::string_view::npos && uri[end] == '@' ? percent_decoded(uri.substr(0, end))
                                                          : "";
}

Result<Descriptor> use_key_file(nbd_handle* handle, const std::string& path, std::string user) {
  const Result<PresharedKeys> keys = read_key_file(path);
  if (!keys) return fail(Errc::invalid, "{}", keys.error().message);
  if (user.empty() && keys->size() > 1) {
    return fail(Errc::invalid,
                "the key file {} has several users; name one, as in nbds://USER@HOST",
                quote_path(path));
  }
  if (user.empty()) user = keys->begin()->first;
  const auto key = keys->find(user);
  if (key == keys->end()) {
    return fail(Errc::invalid, "the key file {} has no key for {}; check the user in the URI",
                quote_path(path), quote(user));
  }
  const std::string line = fmt::format("{}:{}\n", user, key->second);
  Descriptor copy(::memfd_create("key", MFD_CLOEXEC));
  if (!copy || ::write(copy.get(), line.data(), line.size()) != std::ssize(line) ||
      nbd_set_tls_username(handle, user.c_str()) != 0 ||
      nbd_set_tls_psk_file(handle, fmt::format("/proc/self/fd/{}", copy.get()).c_str()) != 0) {
    return system_failure(errno, "pass on the key of", path);
  }
  return copy;
}

// libnbd would go on without a file that is missing, and trust other authorities instead.
Result<> use_certificates(nbd_handle* handle, const std::string& folder, bool needs_own) {
  for (const char* name : {"ca-cert.pem", "client-cert.pem", "client-key.pem"}) {
    const std::string path = fmt::format("{}/{}", folder, name);
    if (::access(path.c_str(), R_OK) != 0) {
      return fail(Errc::invalid,
                  "{}; a client needs ca-cert.pem, client-cert.pem and client-key.pem",
                  system_failure(errno, "read", path).value().message);
    }
    if (!needs_own) break;
  }
  if (nbd_set_tls_certificates(handle, folder.c_str()) == 0) return {};
  return system_failure(errno, "use the certificates in", folder);
}

}  // namespace

Result<SecureUri> prepare_credentials(nbd_handle* handle, const std::string& uri) {
  SecureUri secure{.text = uri, .uses_tls = uri.starts_with("nbds")};
  const std::optional<std::string> key_file = take_parameter(secure.text, "tls-psk-file");
  const std::optional<std::string> folder = take_parameter(secure.text, "tls-certificates");
  if ((key_file || folder) && !secure.uses_tls) {
    return fail(Errc::invalid,
                "the URI names credentials, but would not use TLS; start it with nbds");
  }
  if (key_file && folder) {
    return fail(Errc::invalid, "the URI has both tls-psk-file and tls-certificates; give one");
  }
  // libnbd lets GnuTLS raise it when the server has hung up.
  if (secure.uses_tls) std::ignore = std::signal(SIGPIPE, SIG_IGN);
  if (folder) {
    // Other servers may not ask who the client is, but half a pair is a mistake.
    const auto has = [&](const char* name) {
      return ::access((*folder + name).c_str(), F_OK) == 0;
    };
    VARVE_TRY(use_certificates(handle, *folder, has("/client-cert.pem") || has("/client-key.pem")));
  }
  if (key_file) {
    Result<Descriptor> copy = use_key_file(handle, *key_file, user_in(uri));
    if (!copy) return failure_of(copy);
    secure.key_copy = std::move(*copy);
  }
  return secure;
}

}  // namespace varve
