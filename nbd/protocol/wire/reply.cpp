#include "nbd/protocol/wire/reply.h"

namespace varve::wire {
namespace {

/// qemu hangs up on an error chunk of more than 1,000 bytes.
constexpr std::size_t kMaxChunkErrorBytes = 256;

ErrorCode error_code_of(Errc code) {
  switch (code) {
    case Errc::invalid:
    case Errc::unsupported:  // ENOTSUP is only for FAST_ZERO, which we never refuse.
      return ErrorCode::invalid;
    case Errc::not_permitted:
      return ErrorCode::not_permitted;
    case Errc::no_space:
      return ErrorCode::no_space;
    case Errc::closed:
    case Errc::timed_out:
      return ErrorCode::shutdown;
    case Errc::not_found:
    case Errc::exists:
    case Errc::busy:
    case Errc::io:
    case Errc::corrupt:
      break;
  }
  return ErrorCode::io;
}

/// `tail_bytes` more must follow the fields.
template <Number... Fields>
void append_chunk(Message& message, const Request& request, Chunk type, bool is_last,
                  std::size_t tail_bytes, Fields... fields) {
  append(message, kChunkMagic, is_last ? kLastChunk : std::uint16_t{0}, type, request.cookie,
         static_cast<std::uint32_t>((tail_bytes + ... + sizeof(Fields))), fields...);
}

}  // namespace

void append_success(Message& message, const Request& request, ReplyStyle style) {
  if (style == ReplyStyle::simple || request.command != Command::read) {
    append(message, kSimpleReplyMagic, ErrorCode::none, request.cookie);
  } else if (request.length == 0) {
    append_chunk(message, request, Chunk::none, true, 0);
  } else {
    append_chunk(message, request, Chunk::data, true, request.length, request.offset);
  }
}

void append_failure(Message& message, const Request& request, ReplyStyle style,
                    const Error& error) {
  if (style == ReplyStyle::simple) {
    append(message, kSimpleReplyMagic, error_code_of(error.code), request.cookie);
    return;
  }
  const std::string_view text = shortened(error.message, kMaxChunkErrorBytes);
  append_chunk(message, request, Chunk::error, true, text.size(), error_code_of(error.code),
               static_cast<std::uint16_t>(text.size()));
  append_bytes(message, bytes_of(text));
}

void append_hole(Message& message, const Request& request) {
  append_chunk(message, request, Chunk::hole, true, 0, request.offset, request.length);
}

void append_padded(Message& message, const Request& request, std::uint32_t data_bytes) {
  append_chunk(message, request, Chunk::hole, false, 0, request.offset + data_bytes,
               request.length - data_bytes);
  append_chunk(message, request, Chunk::data, true, data_bytes, request.offset);
}

void append_block_status(Message& message, const Request& request, std::span<const Extents> lists) {
  std::uint32_t id = 0;
  for (const Extents& extents : lists) {
    ++id;
    append_chunk(message, request, Chunk::block_status, id == lists.size(),
                 extents.size() * 2 * sizeof(std::uint32_t), id);
    for (const Extent extent : extents) append(message, extent.length, extent.flags);
  }
}

}  // namespace varve::wire
