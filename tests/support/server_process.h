// A real `varve serve` on a Unix socket.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "tests/support/process.h"
#include "tests/support/varve_program.h"

namespace varve::test {

class ServerProcess {
 public:
  /// Runs `varve serve STORE --unix SOCKET OPTIONS...` and returns once it greets clients. Throws,
  /// with the server's log, if it ends first.
  ServerProcess(const std::string& store, std::string socket, const Arguments& options = {},
                const std::string& program = varve_program());
  ServerProcess(const ServerProcess&) = delete;
  ServerProcess& operator=(const ServerProcess&) = delete;
  /// Stops a server that is still meant to run, and fails the test unless it exits with 0, so that
  /// a crash or a sanitizer's report is never missed. Prints the log if the test has failed.
  ~ServerProcess();

  /// Sends SIGTERM and waits for the end.
  Outcome stop();
  /// Sends SIGKILL and waits for the end. Fails the test if the server had ended by itself.
  void kill();
  /// Starts it again with the same arguments, after stop() or kill().
  void start();

  [[nodiscard]] pid_t pid() const { return process_->pid(); }
  [[nodiscard]] const std::string& socket() const { return socket_; }
  [[nodiscard]] std::string uri(std::string_view export_name = "") const;
  /// The standard error of the latest run.
  [[nodiscard]] std::string log() const { return process_->err(); }

 private:
  std::string socket_;
  Arguments command_;
  std::unique_ptr<Process> process_;
  bool meant_to_run_ = false;
};

/// The NBD URI of an export on a Unix socket, percent-encoded.
[[nodiscard]] std::string unix_uri(std::string_view socket, std::string_view export_name);

}  // namespace varve::test
