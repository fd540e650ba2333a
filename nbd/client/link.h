// One connection to any NBD server, on libnbd's asynchronous calls. For one thread at a time.
//
// Requests are sent in the order in which they are started, and make progress while the caller is
// in wait(). Their memory must stay valid until they have been waited for, or the Link is gone.
#pragma once

#include <libnbd.h>

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "iouring/buffer.h"
#include "nbd/client/handle.h"
#include "store/api/types.h"

namespace varve {

class Link {
 public:
  enum class Ticket : std::int64_t {};

  /// `export_name` replaces the URI's. An export that is missing gives Errc::not_found.
  [[nodiscard]] static Result<Link> connect(const std::string& uri,
                                            const std::optional<std::string>& export_name = {},
                                            Timeout timeout = {});
  [[nodiscard]] static Result<Link> adopt(const Descriptor& connected_socket,
                                          const std::string& export_name);

  /// As the server knows it, if it has said so.
  [[nodiscard]] std::string export_name() const;
  [[nodiscard]] int socket() const { return nbd_aio_get_fd(handle_.get()); }
  [[nodiscard]] std::uint64_t size() const;
  [[nodiscard]] bool is_read_only() const { return nbd_is_read_only(handle_.get()) == 1; }
  [[nodiscard]] bool can_zero() const { return nbd_can_zero(handle_.get()) == 1; }
  /// What the server demands of offsets and lengths.
  [[nodiscard]] std::uint64_t alignment() const;
  [[nodiscard]] std::uint64_t max_request_bytes() const;

  [[nodiscard]] Result<Ticket> start_read(std::uint64_t offset, MutableBytes into);
  [[nodiscard]] Result<Ticket> start_write(std::uint64_t offset, Bytes data);
  /// The server may make the range a hole.
  [[nodiscard]] Result<Ticket> start_zero(Range range);
  /// Fails with Errc::closed if the connection is lost, and otherwise as the server says.
  [[nodiscard]] Result<> wait(Result<Ticket> ticket);
  /// Makes durable what has been waited for.
  [[nodiscard]] Result<> flush();
  /// The first parts of `range` that may hold data, and how far that list is complete.
  struct DataMap {
    std::vector<Range> data;
    std::uint64_t end = 0;
  };
  [[nodiscard]] Result<DataMap> map(Range range);
  /// Drops the connection at once. No request's memory is touched from here on.
  void abandon() { handle_.reset(); }

  /// The bytes of all requests and replies so far, without the handshake, TLS and TCP.
  [[nodiscard]] std::uint64_t wire_bytes() const { return *wire_bytes_; }

 private:
  explicit Link(NbdHandle handle) : handle_(std::move(handle)) {}
  [[nodiscard]] Result<> open(const std::optional<std::string>& export_name);
  [[nodiscard]] Result<Ticket> started(std::int64_t cookie, std::size_t bytes);

  /// Callbacks point to it, so it must not move.
  std::unique_ptr<std::uint64_t> wire_bytes_ = std::make_unique<std::uint64_t>();
  Timeout timeout_;
  NbdHandle handle_;
};

}  // namespace varve
