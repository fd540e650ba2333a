// Serves a store to this process alone, from a thread, because no server has it open. A command
// that moves chunks then needs only one way to do so.
#pragma once

#include <future>
#include <memory>
#include <string>
#include <thread>
#include <vector>

#include "iouring/address.h"
#include "nbd/tools/session/local_store.h"

namespace varve {

class PrivateServer {
 public:
  /// Fails like LocalStore::open().
  [[nodiscard]] static Result<std::unique_ptr<PrivateServer>> start(const std::string& path,
                                                                    LocalStore::Mode mode);
  PrivateServer() = default;
  PrivateServer(const PrivateServer&) = delete;
  PrivateServer& operator=(const PrivateServer&) = delete;
  ~PrivateServer() { std::ignore = stop(); }

  /// A socket on which the control export and the chunk exports can be opened.
  [[nodiscard]] Result<Descriptor> connect() const;
  /// Closes the store. Returns what it warned of.
  [[nodiscard]] std::vector<std::string> stop();

 private:
  Result<> serve(const std::string& path, LocalStore::Mode mode, Descriptor stop_line);

  std::promise<Result<Address>> ready_;
  std::optional<Address> address_;
  /// The thread stops when this is shut down.
  Descriptor stop_line_;
  std::vector<std::string> warnings_;
  std::thread thread_;
};

}  // namespace varve
