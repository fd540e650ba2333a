// Parses options and encodes their replies. Pure: no I/O. Parsed text points into the given bytes.
#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "nbd/protocol/wire/bytes.h"
#include "nbd/protocol/wire/protocol.h"

namespace varve::wire {

inline constexpr std::size_t kClientFlagsBytes = 4;
inline constexpr std::size_t kOptionHeaderBytes = 16;

struct OptionHeader {
  Option option{};
  std::uint32_t length = 0;
};

/// The data of INFO and GO.
struct ExportQuery {
  std::string_view name;
  bool wants_name = false;
};

/// The data of LIST_META_CONTEXT and SET_META_CONTEXT.
struct ContextQuery {
  std::string_view name;
  std::vector<std::string_view> contexts;
};

struct ExportProperties {
  std::uint64_t size = 0;
  std::uint16_t flags = 0;
};

/// Each is empty if the bytes are not exactly one well-formed item.
[[nodiscard]] std::optional<OptionHeader> parse_option_header(Bytes bytes);
[[nodiscard]] std::optional<ExportQuery> parse_export_query(Bytes bytes);
[[nodiscard]] std::optional<ContextQuery> parse_context_query(Bytes bytes);

void append_greeting(Message& message);
/// An ACK, or an error with a text for people.
void append_option_reply(Message& message, Option option, OptionReply reply,
                         std::string_view text = {});
void append_listed_export(Message& message, std::string_view name);
/// The size, the flags and the block sizes.
void append_export_info(Message& message, Option option, ExportProperties properties);
void append_canonical_name(Message& message, Option option, std::string_view name);
void append_context(Message& message, Option option, std::uint32_t id, std::string_view name);
/// The answer to EXPORT_NAME.
void append_export_properties(Message& message, ExportProperties properties, bool padded);

}  // namespace varve::wire
