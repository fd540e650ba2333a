// A folder of certificates as qemu and libnbd lay it out, loaded for GnuTLS.
#pragma once

#include <gnutls/gnutls.h>

#include <memory>
#include <string>
#include <string_view>

#include "iouring/result.h"

namespace varve {

template <typename T>
using GnutlsOwned = std::unique_ptr<T, void (*)(T*)>;

class Certificates {
 public:
  /// Trusts nobody, and has no certificate of its own.
  Certificates();

  [[nodiscard]] Result<> load_for_server(const std::string& folder);
  /// A client may lack a certificate of its own.
  [[nodiscard]] Result<> load_for_client(const std::string& folder);

  [[nodiscard]] gnutls_certificate_credentials_t get() const { return credentials_.get(); }
  /// Says so if the revocation list is out of date. It is in force all the same.
  [[nodiscard]] const std::string& warning() const { return warning_; }

 private:
  /// `role` is how the names of the own certificate and key begin. Empty if there are none.
  [[nodiscard]] Result<> load(const std::string& folder, std::string_view role);
  [[nodiscard]] Result<> load_revocations(const std::string& path, bool checks_signature);

  std::unique_ptr<gnutls_certificate_credentials_st, void (*)(gnutls_certificate_credentials_t)>
      credentials_{nullptr, gnutls_certificate_free_credentials};
  std::string warning_;
};

[[nodiscard]] inline gnutls_datum_t datum_of(std::string& text) {
  return {reinterpret_cast<unsigned char*>(text.data()), static_cast<unsigned>(text.size())};
}

/// Why a call on the session has returned `status`, without a full stop.
[[nodiscard]] std::string explain_tls_failure(gnutls_session_t session, int status);

}  // namespace varve
