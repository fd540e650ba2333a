#include "tests/support/server_process.h"

#include <fmt/core.h>
#include <gtest/gtest.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <cctype>
#include <csignal>
#include <iostream>
#include <stdexcept>

namespace varve::test {
namespace {

bool greets(const std::string& path) {
  const Descriptor client(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0), "socket");
  sockaddr_un address{.sun_family = AF_UNIX};
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  if (::connect(client.get(), reinterpret_cast<sockaddr*>(&address), sizeof address) != 0) {
    return false;
  }
  pollfd waiting{.fd = client.get(), .events = POLLIN};
  char first = 0;
  return ::poll(&waiting, 1, 1000) == 1 && ::read(client.get(), &first, 1) == 1;
}

std::string percent_encoded(std::string_view text) {
  std::string encoded;
  for (const char letter : text) {
    const auto code = static_cast<unsigned char>(letter);
    const bool plain =
        std::isalnum(code) != 0 || std::string_view("/-_.@+").find(letter) != std::string::npos;
    encoded += plain ? std::string(1, letter) : fmt::format("%{:02X}", code);
  }
  return encoded;
}

}  // namespace

ServerProcess::ServerProcess(const std::string& store, std::string socket, const Arguments& options,
                             const std::string& program)
    : socket_(std::move(socket)),
      command_(Arguments{program, "serve", store, "--unix", socket_} + options) {
  start();
}

ServerProcess::~ServerProcess() {
  try {
    if (meant_to_run_) {
      EXPECT_EQ(stop().status, 0) << "the server did not stop cleanly";
    }
    if (::testing::Test::HasFailure() || std::uncaught_exceptions() > 0) {
      std::cerr << "The server's log:\n" << log();
    }
  } catch (const std::exception& error) {
    ADD_FAILURE() << error.what();
  }
}

Outcome ServerProcess::stop() {
  meant_to_run_ = false;
  process_->signal(SIGTERM);
  return process_->wait();
}

void ServerProcess::kill() {
  meant_to_run_ = false;
  process_->signal(SIGKILL);
  const Outcome outcome = process_->wait();
  EXPECT_EQ(outcome.status, 128 + SIGKILL) << "the server had ended already: " << outcome;
}

void ServerProcess::start() {
  if (meant_to_run_) throw std::logic_error("stop or kill the server before starting it again");
  process_ = std::make_unique<Process>(command_);
  const bool ready_or_gone = eventually([this] { return !process_->running() || greets(socket_); });
  if (!ready_or_gone || !process_->running()) {
    throw std::runtime_error("the server did not start: " + log());
  }
  meant_to_run_ = true;
}

std::string ServerProcess::uri(std::string_view export_name) const {
  return unix_uri(socket_, export_name);
}

std::string unix_uri(std::string_view socket, std::string_view export_name) {
  return fmt::format("nbd+unix:///{}?socket={}", percent_encoded(export_name),
                     percent_encoded(socket));
}

}  // namespace varve::test
