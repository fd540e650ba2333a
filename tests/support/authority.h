// A certificate authority for one test, on certtool.
#pragma once

#include <string>

namespace varve::test {

class Authority {
 public:
  /// Makes `folder`, with ca-cert.pem and a server's certificate for localhost and 127.0.0.1.
  explicit Authority(std::string folder);

  [[nodiscard]] const std::string& folder() const { return folder_; }
  /// Makes a client's folder inside, and returns its path. `terms` are lines for certtool.
  [[nodiscard]] std::string add_client(const std::string& name,
                                       const std::string& terms = "tls_www_client") const;
  /// Writes ca-crl.pem.
  void revoke(const std::string& client_folder,
              const std::string& terms = "crl_next_update = 30") const;

 private:
  void issue(const std::string& stem, const std::string& name, const std::string& terms) const;

  std::string folder_;
};

}  // namespace varve::test
