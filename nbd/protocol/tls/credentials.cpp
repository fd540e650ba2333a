#include "nbd/protocol/tls/credentials.h"

#include <gnutls/gnutls.h>
#include <gnutls/x509.h>

#include <algorithm>
#include <array>
#include <span>
#include <vector>

#include "nbd/protocol/tls/certificates.h"

namespace varve {
namespace {

/// TLS 1.2 or later, and always with forward secrecy.
constexpr const char* kPriorities = "NORMAL:-VERS-TLS1.0:-VERS-TLS1.1:-RSA:+ECDHE-PSK:+DHE-PSK";
constexpr std::size_t kMaxHandshakeBytes = 64 * kKiB;

using OwnedCertificate = GnutlsOwned<gnutls_x509_crt_int>;

/// The client's own comes first. Empty if one of them cannot be read.
std::vector<OwnedCertificate> chain_of_client(gnutls_session_t session) {
  unsigned count = 0;
  const gnutls_datum_t* encoded = gnutls_certificate_get_peers(session, &count);
  std::vector<OwnedCertificate> chain;
  for (const gnutls_datum_t& datum : std::span(encoded, encoded != nullptr ? count : 0)) {
    gnutls_x509_crt_t made = nullptr;
    if (gnutls_x509_crt_init(&made) != 0) return {};
    chain.emplace_back(made, gnutls_x509_crt_deinit);
    if (gnutls_x509_crt_import(made, &datum, GNUTLS_X509_FMT_DER) != 0) return {};
  }
  return chain;
}

/// GnuTLS puts a backslash before the characters that RFC 4514 reserves.
std::string without_escapes(std::string_view text) {
  std::string plain;
  for (std::size_t at = 0; at < text.size(); ++at) {
    if (text[at] == '\\' && at + 1 < text.size()) ++at;
    plain += text[at];
  }
  return plain;
}

class KeyCredentials final : public TlsCredentials {
 public:
  explicit KeyCredentials(PresharedKeys keys) : keys_(std::move(keys)) {
    VARVE_ASSERT(gnutls_psk_allocate_server_credentials(&credentials_) == 0);
    gnutls_psk_set_server_credentials_function(credentials_, find_key);
  }
  ~KeyCredentials() override { gnutls_psk_free_server_credentials(credentials_); }

  bool still_admits(gnutls_session_t session, const TlsCredentials& older) const override {
    const auto* old = dynamic_cast<const KeyCredentials*>(&older);
    const auto found = keys_.find(user_of_session(session));
    return old != nullptr && found != keys_.end() && old->keys_.contains(found->first) &&
           old->keys_.at(found->first) == found->second;
  }

 private:
  int install_in(gnutls_session_t session) const override {
    gnutls_session_set_ptr(session, &keys_);
    return gnutls_credentials_set(session, GNUTLS_CRD_PSK, credentials_);
  }

  static int find_key(gnutls_session_t session, const char* user, gnutls_datum_t* key) {
    const auto& keys = *static_cast<const PresharedKeys*>(gnutls_session_get_ptr(session));
    const auto found = keys.find(user);
    if (found == keys.end()) return -1;
    std::string digits = found->second;
    const gnutls_datum_t encoded = datum_of(digits);
    return gnutls_hex_decode2(&encoded, key) == 0 ? 0 : -1;
  }

  /// Never changed, but GnuTLS takes no pointer to const.
  mutable PresharedKeys keys_;
  gnutls_psk_server_credentials_t credentials_ = nullptr;
};

class CertificateCredentials final : public TlsCredentials {
 public:
  explicit CertificateCredentials(Certificates certificates)
      : certificates_(std::move(certificates)) {}
  [[nodiscard]] std::string warning() const override { return certificates_.warning(); }

  bool still_admits(gnutls_session_t session, const TlsCredentials& /*older*/) const override {
    const std::vector<OwnedCertificate> owned = chain_of_client(session);
    std::vector<gnutls_x509_crt_t> chain;
    std::ranges::transform(owned, std::back_inserter(chain), &OwnedCertificate::get);
    gnutls_x509_trust_list_t authorities = nullptr;
    gnutls_certificate_get_trust_list(certificates_.get(), &authorities);
    unsigned faults = 0;
    return !chain.empty() &&
           gnutls_x509_trust_list_verify_crt(
               authorities, chain.data(), static_cast<unsigned>(chain.size()),
               gnutls_certificate_get_verify_flags(certificates_.get()), &faults, nullptr) == 0 &&
           faults == 0;
  }

 private:
  int install_in(gnutls_session_t session) const override {
    static std::string client_purpose = GNUTLS_KP_TLS_WWW_CLIENT;
    static gnutls_typed_vdata_st purpose{GNUTLS_DT_KEY_PURPOSE_OID, datum_of(client_purpose).data,
                                         0};
    gnutls_certificate_server_set_request(session, GNUTLS_CERT_REQUIRE);
    gnutls_session_set_verify_cert2(session, &purpose, 1, 0);
    return gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, certificates_.get());
  }

  Certificates certificates_;
};

}  // namespace

Result<std::shared_ptr<const TlsCredentials>> TlsCredentials::from_key_file(
    const std::string& path) {
  Result<PresharedKeys> keys = read_key_file(path);
  VARVE_TRY(keys);
  return std::make_shared<KeyCredentials>(std::move(*keys));
}

Result<std::shared_ptr<const TlsCredentials>> TlsCredentials::from_certificates(
    const std::string& folder) {
  Certificates certificates;
  VARVE_TRY(certificates.load_for_server(folder));
  return std::make_shared<CertificateCredentials>(std::move(certificates));
}

Result<TlsSession> TlsCredentials::new_session() const {
  gnutls_session_t made = nullptr;
  int status = gnutls_init(&made, GNUTLS_SERVER | GNUTLS_NONBLOCK | GNUTLS_NO_TICKETS);
  TlsSession session(status == 0 ? made : nullptr, gnutls_deinit);
  if (status == 0) status = gnutls_priority_set_direct(made, kPriorities, nullptr);
  if (status == 0) status = install_in(made);
  if (status != 0) return fail(Errc::io, "cannot set up TLS: {}", gnutls_strerror(status));
  gnutls_handshake_set_max_packet_length(made, kMaxHandshakeBytes);
  gnutls_handshake_set_timeout(made, 0);  // The connection has its own limit.
  return session;
}

std::string user_of_session(gnutls_session_t session) {
  if (gnutls_auth_get_type(session) == GNUTLS_CRD_PSK) {
    const char* user = gnutls_psk_server_get_username(session);
    return user != nullptr ? user : "";
  }
  const std::vector<OwnedCertificate> chain = chain_of_client(session);
  if (chain.empty()) return "";
  std::array<char, 512> text{};
  std::string name;
  // Directory services put the folder's name first, and the user's last.
  for (unsigned index = 0;; ++index) {
    std::size_t size = text.size();
    const int status = gnutls_x509_crt_get_dn_by_oid(
        chain.front().get(), GNUTLS_OID_X520_COMMON_NAME, index, 0, text.data(), &size);
    if (status == GNUTLS_E_REQUESTED_DATA_NOT_AVAILABLE) break;
    if (status != 0) return "";
    name = without_escapes({text.data(), size});
  }
  std::size_t size = text.size();
  if (!name.empty() || gnutls_x509_crt_get_dn(chain.front().get(), text.data(), &size) != 0)
    return name;
  return {text.data(), size};
}

}  // namespace varve
