#include "tests/support/authority.h"

#include "tests/support/process.h"
#include "tests/support/scratch_dir.h"

namespace varve::test {

Authority::Authority(std::string folder) : folder_(std::move(folder)) {
  must_run({"mkdir", "-p", folder_});
  issue(folder_ + "/ca", "ca", "ca\ncert_signing_key\ncrl_signing_key");
  issue(folder_ + "/server", "server",
        "tls_www_server\ndns_name = localhost\nip_address = 127.0.0.1");
}

std::string Authority::add_client(const std::string& name, const std::string& terms) const {
  std::string client = folder_ + "/" + name;
  must_run({"mkdir", client});
  write_file(client + "/ca-cert.pem", read_file(folder_ + "/ca-cert.pem"));
  issue(client + "/client", name, terms);
  return client;
}

void Authority::revoke(const std::string& client_folder, const std::string& terms) const {
  write_file(folder_ + "/terms", terms + "\ncrl_number = 1\n");
  must_run({"certtool", "--generate-crl", "--template", folder_ + "/terms", "--load-ca-certificate",
            folder_ + "/ca-cert.pem", "--load-ca-privkey", folder_ + "/ca-key.pem",
            "--load-certificate", client_folder + "/client-cert.pem", "--outfile",
            folder_ + "/ca-crl.pem"});
}

void Authority::issue(const std::string& stem, const std::string& name,
                      const std::string& terms) const {
  write_file(folder_ + "/terms", "cn = " + name + "\nsigning_key\n" + terms + "\n");
  must_run({"certtool", "--generate-privkey", "--key-type=ecdsa", "--outfile", stem + "-key.pem"});
  const Arguments signer =
      stem == folder_ + "/ca"
          ? Arguments{"--generate-self-signed"}
          : Arguments{"--generate-certificate", "--load-ca-certificate", folder_ + "/ca-cert.pem",
                      "--load-ca-privkey", folder_ + "/ca-key.pem"};
  must_run(Arguments{"certtool", "--template", folder_ + "/terms", "--load-privkey",
                     stem + "-key.pem", "--outfile", stem + "-cert.pem"} +
           signer);
}

}  // namespace varve::test
