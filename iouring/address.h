// Where a socket listens or comes from.
#pragma once

#include <sys/socket.h>

#include <string>
#include <string_view>
#include <vector>

#include "iouring/result.h"

namespace varve {

class Address {
 public:
  /// Takes `HOST:PORT`, `[IPV6]:PORT`, or `:PORT` for every interface. Without a port it is
  /// `default_port`; port 0 picks a free one. A name can stand for several addresses, and looking
  /// it up blocks.
  [[nodiscard]] static Result<std::vector<Address>> resolve(std::string_view text,
                                                            std::uint16_t default_port);
  [[nodiscard]] static Result<Address> unix_path(std::string_view path);
  /// A Unix socket in the abstract namespace. `name` comes without the leading NUL.
  [[nodiscard]] static Result<Address> unix_abstract(std::string_view name);

  Address(const sockaddr_storage& storage, socklen_t size) : storage_(storage), size_(size) {}

  [[nodiscard]] bool is_unix() const { return family() == AF_UNIX; }
  /// True if only this host can reach it: 127.0.0.0/8, ::1 or a Unix socket.
  [[nodiscard]] bool is_loopback() const;
  /// Empty unless this is a Unix socket in the file system.
  [[nodiscard]] std::string path() const;
  /// `127.0.0.1:10809`, `[::1]:10809`, a path, or `@name`.
  [[nodiscard]] std::string to_string() const;

  [[nodiscard]] int family() const { return storage_.ss_family; }
  [[nodiscard]] const sockaddr* data() const;
  [[nodiscard]] socklen_t size() const { return size_; }

 private:
  sockaddr_storage storage_;
  socklen_t size_;
};

}  // namespace varve
