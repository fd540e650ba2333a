#include "nbd/protocol/tls/certificates.h"

#include <fmt/chrono.h>
#include <gnutls/x509.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <ctime>
#include <span>
#include <vector>

#include "iouring/descriptor.h"

namespace varve {
namespace {

constexpr gnutls_x509_crt_fmt_t kPem = GNUTLS_X509_FMT_PEM;

Result<> some_loaded(int count, const std::string& path, std::string_view wanted) {
  if (count > 0) return {};
  return fail(Errc::invalid, "cannot use {} ({}); it must hold {}, in PEM format", quote_path(path),
              count == 0 ? "nothing found" : gnutls_strerror(count), wanted);
}

/// Also true for a link that leads nowhere: a file that cannot be read must not pass for none.
bool has_entry(const std::string& path) {
  struct stat status{};
  return ::lstat(path.c_str(), &status) == 0;
}

Result<std::vector<GnutlsOwned<gnutls_x509_crl_int>>> read_revocations(const std::string& path) {
  gnutls_datum_t text{};
  gnutls_x509_crl_t* found = nullptr;
  unsigned count = 0;
  int status = gnutls_load_file(path.c_str(), &text);
  if (status >= 0) status = gnutls_x509_crl_list_import2(&found, &count, &text, kPem, 0);
  gnutls_free(text.data);
  VARVE_TRY(some_loaded(status < 0 ? status : static_cast<int>(count), path, "a revocation list"));
  std::vector<GnutlsOwned<gnutls_x509_crl_int>> lists;
  for (gnutls_x509_crl_t list : std::span(found, count)) {
    lists.emplace_back(list, gnutls_x509_crl_deinit);
  }
  gnutls_free(static_cast<void*>(found));
  return lists;
}

/// GnuTLS's own check on loading also refuses a list for its dates.
bool is_signed_by_authority(gnutls_x509_crl_t list, gnutls_certificate_credentials_t credentials) {
  constexpr unsigned kDates =
      GNUTLS_CERT_REVOCATION_DATA_SUPERSEDED | GNUTLS_CERT_REVOCATION_DATA_ISSUED_IN_FUTURE;
  gnutls_x509_trust_list_t authorities = nullptr;
  gnutls_certificate_get_trust_list(credentials, &authorities);
  gnutls_x509_trust_list_iter_t place = nullptr;
  bool is_signed = false;
  for (gnutls_x509_crt_t authority = nullptr;
       gnutls_x509_trust_list_iter_get_ca(authorities, &place, &authority) == 0;) {
    unsigned faults = 0;
    if (gnutls_x509_crl_verify(list, &authority, 1, 0, &faults) == 0 &&
        (faults == 0 || ((faults & kDates) != 0 && (faults & ~kDates) <= GNUTLS_CERT_INVALID))) {
      is_signed = true;
    }
    gnutls_x509_crt_deinit(authority);
  }
  gnutls_x509_trust_list_iter_deinit(place);
  return is_signed;
}

}  // namespace

Certificates::Certificates() {
  gnutls_certificate_credentials_t made = nullptr;
  VARVE_ASSERT(gnutls_certificate_allocate_credentials(&made) == 0);
  credentials_.reset(made);
}

Result<> Certificates::load_for_server(const std::string& folder) {
  VARVE_TRY(load(folder, "server"));
  return load_revocations(folder + "/ca-crl.pem", /*checks_signature=*/true);
}

Result<> Certificates::load_for_client(const std::string& folder) {
  // Other servers may not ask who the client is, but half a pair is a mistake.
  const bool has_own =
      has_entry(folder + "/client-cert.pem") || has_entry(folder + "/client-key.pem");
  VARVE_TRY(load(folder, has_own ? "client" : ""));
  return load_revocations(folder + "/ca-crl.pem", /*checks_signature=*/false);
}

Result<> Certificates::load(const std::string& folder, std::string_view role) {
  const std::string authority = folder + "/ca-cert.pem";
  const std::string certificate = fmt::format("{}/{}-cert.pem", folder, role);
  const std::string key = fmt::format("{}/{}-key.pem", folder, role);
  for (const std::string& path : {authority, certificate, key}) {
    if (::access(path.c_str(), R_OK) != 0) {
      const Failure cause = system_failure(errno, "read", path);
      return fail(Errc::not_found,
                  "{0}; the folder needs ca-cert.pem, {1}-cert.pem and {1}-key.pem",
                  cause.value().message, role.empty() ? "client" : role);
    }
    if (role.empty()) break;
  }
  VARVE_TRY(some_loaded(gnutls_certificate_set_x509_trust_file(get(), authority.c_str(), kPem),
                        authority, "the authority's certificate"));
  if (role.empty()) return {};
  const int paired =
      gnutls_certificate_set_x509_key_file(get(), certificate.c_str(), key.c_str(), kPem);
  return some_loaded(paired < 0 ? paired : 1, certificate,
                     fmt::format("the certificate that belongs to {}-key.pem", role));
}

Result<> Certificates::load_revocations(const std::string& path, bool checks_signature) {
  if (!has_entry(path)) return {};
  const auto lists = read_revocations(path);
  if (!lists) return failure_of(lists);
  for (const auto& owned : *lists) {
    gnutls_x509_crl_t list = owned.get();
    if (checks_signature && !is_signed_by_authority(list, get())) {
      return fail(Errc::invalid, "cannot use {}: the authority in ca-cert.pem has not signed it",
                  quote_path(path));
    }
    VARVE_TRY(
        some_loaded(gnutls_certificate_set_x509_crl(get(), &list, 1), path, "a revocation list"));
    const std::time_t due = gnutls_x509_crl_get_next_update(list);
    if (due == -1 || due >= std::time(nullptr)) continue;
    warning_ = fmt::format(
        "the revocation list {} expired on {:%F}; the certificates in it are still refused, but "
        "later revocations are missing, so renew it and reload the server",
        quote_path(path), fmt::gmtime(due));
  }
  return {};
}

std::string explain_tls_failure(gnutls_session_t session, int status) {
  std::string reason = gnutls_strerror(status);
  const char* alert = gnutls_alert_get_name(gnutls_alert_get(session));
  if (status == GNUTLS_E_FATAL_ALERT_RECEIVED && alert != nullptr) {
    reason = fmt::format("the peer sent the alert: {}", alert);
  }
  gnutls_datum_t verdict{};
  if (status == GNUTLS_E_CERTIFICATE_VERIFICATION_ERROR &&
      gnutls_certificate_verification_status_print(gnutls_session_get_verify_cert_status(session),
                                                   GNUTLS_CRT_X509, &verdict, 0) == 0) {
    reason.assign(verdict.data, verdict.data + verdict.size);
    gnutls_free(verdict.data);
  }
  reason.erase(reason.find_last_not_of(". ") + 1);
  return reason;
}

}  // namespace varve
