// Parses and validates requests. Pure: no I/O.
#pragma once

#include <optional>

#include "iouring/result.h"
#include "nbd/protocol/wire/negotiation.h"

namespace varve::wire {

inline constexpr std::size_t kRequestBytes = 28;

struct Request {
  std::uint16_t flags = 0;
  Command command{};
  std::uint64_t cookie = 0;
  std::uint64_t offset = 0;
  std::uint32_t length = 0;

  [[nodiscard]] bool has(std::uint16_t flag) const { return (flags & flag) != 0; }
  [[nodiscard]] bool changes_data() const {
    return command == Command::write || command == Command::trim ||
           command == Command::write_zeroes;
  }
};

/// Empty if the bytes are no request, after which the stream cannot be followed.
[[nodiscard]] std::optional<Request> parse_request(Bytes bytes);

/// Refuses a request that the protocol, or what the client was told about the export, rules out.
[[nodiscard]] Result<> check_request(const Request& request, ExportProperties properties);

}  // namespace varve::wire
