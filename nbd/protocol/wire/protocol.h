// The numbers of the NBD protocol, as far as we speak it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

#include "iouring/buffer.h"

namespace varve::wire {

inline constexpr std::uint16_t kDefaultPort = 10809;

inline constexpr std::uint64_t kGreetingMagic = 0x4e42444d41474943;  // "NBDMAGIC"
inline constexpr std::uint64_t kOptionMagic = 0x49484156454f5054;    // "IHAVEOPT"
inline constexpr std::uint64_t kOptionReplyMagic = 0x3e889045565a9;
inline constexpr std::uint32_t kRequestMagic = 0x25609513;
inline constexpr std::uint32_t kSimpleReplyMagic = 0x67446698;
inline constexpr std::uint32_t kChunkMagic = 0x668e33ef;

inline constexpr std::size_t kMaxStringBytes = 4096;
inline constexpr std::uint32_t kPreferredBlockBytes = 4096;
inline constexpr std::uint32_t kMaxPayloadBytes = 32 * kMiB;

namespace handshake_flag {
inline constexpr std::uint16_t kFixedNewstyle = 1U << 0U;
inline constexpr std::uint16_t kNoZeroes = 1U << 1U;
inline constexpr std::uint16_t kAll = kFixedNewstyle | kNoZeroes;
}  // namespace handshake_flag

enum class Option : std::uint32_t {
  export_name = 1,
  abort = 2,
  list = 3,
  start_tls = 5,
  info = 6,
  go = 7,
  structured_reply = 8,
  list_meta_context = 9,
  set_meta_context = 10,
};

enum class OptionReply : std::uint32_t {
  ack = 1,
  server = 2,
  info = 3,
  meta_context = 4,
  unsupported = 0x80000001,
  policy = 0x80000002,
  invalid = 0x80000003,
  tls_required = 0x80000005,
  unknown_export = 0x80000006,
  too_big = 0x80000009,
};

enum class Info : std::uint16_t { size_and_flags = 0, name = 1, block_size = 3 };

namespace export_flag {
inline constexpr std::uint16_t kHasFlags = 1U << 0U;
inline constexpr std::uint16_t kReadOnly = 1U << 1U;
inline constexpr std::uint16_t kFlush = 1U << 2U;
inline constexpr std::uint16_t kFua = 1U << 3U;
inline constexpr std::uint16_t kTrim = 1U << 5U;
inline constexpr std::uint16_t kWriteZeroes = 1U << 6U;
inline constexpr std::uint16_t kDontFragment = 1U << 7U;
inline constexpr std::uint16_t kMultiConn = 1U << 8U;
inline constexpr std::uint16_t kCache = 1U << 10U;
inline constexpr std::uint16_t kFastZero = 1U << 11U;
}  // namespace export_flag

enum class Command : std::uint16_t {
  read = 0,
  write = 1,
  disconnect = 2,
  flush = 3,
  trim = 4,
  cache = 5,
  write_zeroes = 6,
  block_status = 7,
};

namespace command_flag {
inline constexpr std::uint16_t kFua = 1U << 0U;
inline constexpr std::uint16_t kNoHole = 1U << 1U;
inline constexpr std::uint16_t kDontFragment = 1U << 2U;
inline constexpr std::uint16_t kOneExtent = 1U << 3U;
inline constexpr std::uint16_t kFastZero = 1U << 4U;
}  // namespace command_flag

enum class Chunk : std::uint16_t { none = 0, data = 1, hole = 2, block_status = 5, error = 0x8001 };
inline constexpr std::uint16_t kLastChunk = 1;

enum class ErrorCode : std::uint32_t {
  none = 0,
  not_permitted = 1,
  io = 5,
  invalid = 22,
  no_space = 28,
  shutdown = 108,
};

inline constexpr std::string_view kAllocationContext = "base:allocation";
inline constexpr std::uint32_t kHoleOfZeroes = 3;
/// The name of a snapshot follows.
inline constexpr std::string_view kDirtyBitmapPrefix = "qemu:dirty-bitmap:";
inline constexpr std::uint32_t kDirty = 1;

}  // namespace varve::wire
