#include "nbd/protocol/tls/client_session.h"

#include <arpa/inet.h>
#include <gnutls/gnutls.h>
#include <gnutls/x509.h>
#include <poll.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <vector>

#include "nbd/protocol/tls/certificates.h"
#include "store/api/names.h"

namespace varve {
namespace {

constexpr const char* kClientPriorities = "NORMAL:-VERS-TLS1.0:-VERS-TLS1.1";
constexpr const char* kClientKeyPriorities =
    "NORMAL:-VERS-TLS1.0:-VERS-TLS1.1:-KX-ALL:+ECDHE-PSK:+DHE-PSK:+PSK";

Result<> check_set_up(int status) {
  if (status >= 0) return {};
  return fail(Errc::invalid, "cannot set up TLS: {}", gnutls_strerror(status));
}

bool is_ip_address(const std::string& host) {
  in6_addr address{};
  return ::inet_pton(AF_INET, host.c_str(), &address) == 1 ||
         ::inet_pton(AF_INET6, host.c_str(), &address) == 1;
}

/// The first of the folders in which libnbd's tools look that has an authority, or nothing.
std::string default_certificates() {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing changes the environment while clients run.
  const char* home = ::geteuid() == 0 ? nullptr : std::getenv("HOME");
  std::vector<std::string> folders{"/etc/pki/libnbd"};
  if (home != nullptr) {
    folders = {fmt::format("{}/.pki/libnbd", home), fmt::format("{}/.config/pki/libnbd", home)};
  }
  for (const std::string& folder : folders) {
    if (::access((folder + "/ca-cert.pem").c_str(), R_OK) == 0) return folder;
  }
  return {};
}

}  // namespace

struct TlsClientSession::Credentials {
  std::unique_ptr<gnutls_psk_client_credentials_st, void (*)(gnutls_psk_client_credentials_t)> key{
      nullptr, gnutls_psk_free_client_credentials};
  Certificates certificates;
  std::string hostname;
  std::string purpose = GNUTLS_KP_TLS_WWW_SERVER;
  std::array<gnutls_typed_vdata_st, 2> demands{};
};

Failure stayed_silent(std::chrono::milliseconds time) {
  return fail(Errc::closed, "the server did not answer within {:g} s",
              std::chrono::duration<double>(time).count());
}

Result<> await_server(const Descriptor& socket, short events, std::chrono::milliseconds timeout) {
  pollfd waiting{socket.get(), events, 0};
  const auto deadline = std::chrono::steady_clock::now() + timeout;
  for (std::chrono::milliseconds left = timeout; left.count() > 0;
       left = std::chrono::ceil<std::chrono::milliseconds>(deadline -
                                                           std::chrono::steady_clock::now())) {
    const int ready = ::poll(&waiting, 1, static_cast<int>(left.count()));
    if (ready > 0 || (ready < 0 && errno != EINTR)) return {};
  }
  return stayed_silent(timeout);
}

Result<TlsClientSession> TlsClientSession::create(const TlsClientSettings& settings) {
  TlsClientSession client;
  client.credentials_ = std::make_shared<Credentials>();
  gnutls_session_t made = nullptr;
  VARVE_TRY(check_set_up(gnutls_init(&made, GNUTLS_CLIENT | GNUTLS_NONBLOCK | GNUTLS_NO_SIGNAL)));
  client.session_ = TlsSession(made, gnutls_deinit);
  const std::string& host = settings.hostname;
  if (!host.empty() && !is_ip_address(host)) {
    VARVE_TRY(
        check_set_up(gnutls_server_name_set(made, GNUTLS_NAME_DNS, host.data(), host.size())));
  }
  const Result<> ready =
      settings.key_file.empty() ? client.use_certificates(settings) : client.use_key(settings);
  if (!ready) return fail(Errc::invalid, "{}", ready.error().message);
  return client;
}

Result<> TlsClientSession::use_key(const TlsClientSettings& settings) {
  Result<PresharedKeys> keys = read_key_file(settings.key_file);
  VARVE_TRY(keys);
  if (settings.user.empty() && keys->size() > 1) {
    return fail(Errc::invalid,
                "the key file {} has several users; name one, as in nbds://USER@HOST",
                quote_path(settings.key_file));
  }
  const auto key = settings.user.empty() ? keys->begin() : keys->find(settings.user);
  if (key == keys->end()) {
    return fail(Errc::invalid, "the key file {} has no key for {}; check the user in the URI",
                quote_path(settings.key_file), quote(settings.user));
  }
  gnutls_psk_client_credentials_t made = nullptr;
  VARVE_TRY(check_set_up(gnutls_psk_allocate_client_credentials(&made)));
  credentials_->key.reset(made);
  const gnutls_datum_t digits = datum_of(key->second);
  VARVE_TRY(check_set_up(
      gnutls_psk_set_client_credentials(made, key->first.c_str(), &digits, GNUTLS_PSK_KEY_HEX)));
  VARVE_TRY(check_set_up(gnutls_priority_set_direct(get(), kClientKeyPriorities, nullptr)));
  return check_set_up(gnutls_credentials_set(get(), GNUTLS_CRD_PSK, made));
}

Result<> TlsClientSession::use_certificates(const TlsClientSettings& settings) {
  Credentials& own = *credentials_;
  const std::string folder =
      settings.certificates.empty() ? default_certificates() : settings.certificates;
  if (!folder.empty()) {
    VARVE_TRY(own.certificates.load_for_client(folder));
  } else if (settings.verifies_server) {
    if (settings.hostname.empty()) {
      return fail(Errc::invalid,
                  "the URI gives no way to verify the server; add tls-certificates, tls-psk-file, "
                  "or tls-hostname with the name in its certificate");
    }
    // Without any, every server is refused as untrusted.
    gnutls_certificate_set_x509_system_trust(own.certificates.get());
  }
  if (settings.verifies_server) {
    own.hostname = settings.hostname;
    own.demands = {{{GNUTLS_DT_KEY_PURPOSE_OID, datum_of(own.purpose).data, 0},
                    {GNUTLS_DT_DNS_HOSTNAME, datum_of(own.hostname).data, 0}}};
    gnutls_session_set_verify_cert2(get(), own.demands.data(), own.hostname.empty() ? 1 : 2, 0);
  }
  VARVE_TRY(check_set_up(gnutls_priority_set_direct(get(), kClientPriorities, nullptr)));
  return check_set_up(
      gnutls_credentials_set(get(), GNUTLS_CRD_CERTIFICATE, own.certificates.get()));
}

Result<> TlsClientSession::handshake(Descriptor socket, std::chrono::milliseconds timeout) {
  socket_ = std::move(socket);
  gnutls_transport_set_int(get(), socket_.get());
  gnutls_handshake_set_timeout(get(), 0);
  int status = gnutls_handshake(get());
  for (; status != 0 && gnutls_error_is_fatal(status) == 0; status = gnutls_handshake(get())) {
    const bool is_sending = gnutls_record_get_direction(get()) == 1;
    VARVE_TRY(await_server(socket_, is_sending ? POLLOUT : POLLIN, timeout));
  }
  if (status == 0 && credentials_->key && gnutls_auth_get_type(get()) != GNUTLS_CRD_PSK) {
    status = GNUTLS_E_INSUFFICIENT_CREDENTIALS;
  }
  if (status == 0) return {};
  gnutls_alert_send_appropriate(get(), status);
  if (status != GNUTLS_E_CERTIFICATE_VERIFICATION_ERROR) {
    return fail(Errc::io, "TLS failed ({}); {}", explain_tls_failure(get(), status),
                kCredentialsFix);
  }
  return fail(Errc::io,
              "the server's certificate is refused ({}); tls-certificates names the folder with "
              "its authority, and tls-hostname the name that it must have",
              explain_tls_failure(get(), status));
}

}  // namespace varve
