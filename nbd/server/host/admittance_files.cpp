#include "nbd/server/host/admittance_files.h"

#include "nbd/protocol/tls/credentials.h"

namespace varve {

std::vector<Error> Reloader::read_into(Admittance& admittance) const {
  std::vector<Error> errors;
  if (!files_.access.empty()) {
    Result<AccessRules> rules = read_access_rules(files_.access);
    if (rules) admittance.rules = std::make_shared<AccessRules>(std::move(*rules));
    if (!rules) errors.push_back(rules.error());
  }
  if (files_.keys.empty() && files_.certificates.empty()) return errors;
  const Result<std::shared_ptr<const TlsCredentials>> tls =
      files_.keys.empty() ? TlsCredentials::from_certificates(files_.certificates)
                          : TlsCredentials::from_key_file(files_.keys);
  if (tls) admittance.tls = *tls;
  if (!tls) errors.push_back(tls.error());
  return errors;
}

Result<> Reloader::load() {
  if (!files_.has_any()) return {};
  sigset_t signals{};
  sigemptyset(&signals);
  sigaddset(&signals, SIGHUP);
  Result<std::unique_ptr<StopSignal>> watch = StopSignal::create(ring_, signals);
  if (!watch) return failure_of(watch);
  hang_ups_ = std::move(*watch);
  const std::vector<Error> errors = read_into(current_);
  return errors.empty() ? Result<>() : Failure(errors.front());
}

void Reloader::start(Server& server) {
  if (hang_ups_) running_.spawn(reload_at_each_signal(server));
}

Task<> Reloader::reload_at_each_signal(Server& server) {
  while (true) {
    const int signal = co_await hang_ups_->wait();
    if (signal == 0) co_return;
    Admittance next = current_;
    std::vector<Error> errors;
    const std::function<void()> read = [&] { errors = read_into(next); };
    co_await ring_.offload(read);
    current_ = next;
    server.readmit(next);
    for (const Error& error : errors) {
      server.count_failed_reload();
      report_(Severity::error, error.message + "; what was read before stays in force");
    }
    if (errors.empty()) report_(Severity::info, "reloaded the access rules and credentials");
  }
}

Task<> Reloader::stop() {
  if (hang_ups_) hang_ups_->cancel();
  return running_.join();
}

}  // namespace varve
