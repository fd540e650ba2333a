// Encodes the replies to requests. Pure: no I/O.
#pragma once

#include <span>
#include <vector>

#include "nbd/protocol/wire/request.h"

namespace varve::wire {

/// Whether the client has negotiated structured replies.
enum class ReplyStyle : std::uint8_t { simple, structured };

struct Extent {
  std::uint32_t length = 0;
  std::uint32_t flags = 0;

  bool operator==(const Extent&) const = default;
};

using Extents = std::vector<Extent>;

/// For a READ, its data must follow.
void append_success(Message& message, const Request& request, ReplyStyle style);
void append_failure(Message& message, const Request& request, ReplyStyle style, const Error& error);
/// Answers a READ with nothing but zeroes, in the structured style.
void append_hole(Message& message, const Request& request);
/// Answers a READ of which all but `data_bytes` are zeroes, in the structured style. The data must
/// follow.
void append_padded(Message& message, const Request& request, std::uint32_t data_bytes);
/// One list for each context. Their ids count from 1.
void append_block_status(Message& message, const Request& request, std::span<const Extents> lists);

}  // namespace varve::wire
