// Control messages as ordinary NBD requests on a reserved export.
//
//   1. The client WRITEs the text of one request at offset 0.
//   2. It READs kControlReadBytes at offset 0, again and again. Each READ waits until the server
//   has
//      something to say, and returns one frame: a piece of a message, padded with zeroes.
//   3. Progress messages may come first. The last piece of the reply ends the call, and the client
//      may start again at 1.
//
// A frame is a 16-bit kind, a 16-bit flag that marks a message's last piece, the piece's 32-bit
// length, and its text. A request out of turn fails with EINVAL. A client that may not control the
// store is refused the export with NBD_REP_ERR_POLICY, which libnbd reports as ENOTSUP.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "nbd/protocol/wire/bytes.h"

namespace varve::wire {

/// No volume can have this name.
inline constexpr std::string_view kControlExport = "+control";
inline constexpr std::size_t kMaxControlRequestBytes = 64 * kKiB;
/// The size of the export. A shorter READ works too, if it has room for a byte of text.
inline constexpr std::size_t kControlReadBytes = 64 * kKiB;
inline constexpr std::size_t kControlHeaderBytes = 8;

struct ControlFrame {
  enum class Kind : std::uint16_t { progress = 1, reply = 2 };

  Kind kind = Kind::reply;
  bool is_last_piece = true;
  std::string_view text;
};

inline void append_control_frame(Message& message, const ControlFrame& frame) {
  append(message, frame.kind, static_cast<std::uint16_t>(frame.is_last_piece),
         static_cast<std::uint32_t>(frame.text.size()));
  append_bytes(message, bytes_of(frame.text));
}

/// The text points into `bytes`. Empty if they hold no frame.
[[nodiscard]] inline std::optional<ControlFrame> parse_control_frame(Bytes bytes) {
  Cursor cursor(bytes);
  const auto kind = cursor.number<ControlFrame::Kind>();
  const auto is_last_piece = cursor.number<std::uint16_t>();
  const auto text = cursor.text();
  if (!kind || !is_last_piece || !text) return std::nullopt;
  if (kind != ControlFrame::Kind::progress && kind != ControlFrame::Kind::reply) {
    return std::nullopt;
  }
  return ControlFrame{*kind, *is_last_piece != 0, *text};
}

}  // namespace varve::wire
