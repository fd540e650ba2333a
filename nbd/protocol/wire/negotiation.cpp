#include "nbd/protocol/wire/negotiation.h"

namespace varve::wire {
namespace {

/// nbd-client reads a reply into 1,024 bytes.
constexpr std::size_t kMaxOptionErrorBytes = 512;
constexpr std::size_t kExportPaddingBytes = 124;

template <Number... Fields>
void append_reply_to(Message& message, Option option, OptionReply reply, std::string_view text,
                     Fields... fields) {
  const auto length = static_cast<std::uint32_t>((text.size() + ... + sizeof(Fields)));
  append(message, kOptionReplyMagic, option, reply, length, fields...);
  append_bytes(message, bytes_of(text));
}

std::optional<std::string_view> take_string(Cursor& cursor) {
  const std::optional<std::string_view> text = cursor.text();
  if (!text || text->size() > kMaxStringBytes || text->find('\0') != std::string_view::npos) {
    return std::nullopt;
  }
  return text;
}

}  // namespace

std::optional<OptionHeader> parse_option_header(Bytes bytes) {
  if (bytes.size() != kOptionHeaderBytes || load<std::uint64_t>(bytes) != kOptionMagic) {
    return std::nullopt;
  }
  return OptionHeader{load<Option>(bytes.subspan(8)), load<std::uint32_t>(bytes.subspan(12))};
}

std::optional<ExportQuery> parse_export_query(Bytes bytes) {
  Cursor cursor(bytes);
  const std::optional<std::string_view> name = take_string(cursor);
  const std::optional<std::uint16_t> count = cursor.number<std::uint16_t>();
  if (!name || !count || cursor.remaining() != *count * sizeof(Info)) return std::nullopt;

  ExportQuery query{.name = *name};
  while (const std::optional<Info> info = cursor.number<Info>()) {
    if (*info == Info::name) query.wants_name = true;
  }
  return query;
}

std::optional<ContextQuery> parse_context_query(Bytes bytes) {
  Cursor cursor(bytes);
  const std::optional<std::string_view> name = take_string(cursor);
  const std::optional<std::uint32_t> count = cursor.number<std::uint32_t>();
  if (!name || !count) return std::nullopt;

  ContextQuery query{.name = *name};
  while (query.contexts.size() < *count) {
    const std::optional<std::string_view> context = take_string(cursor);
    if (!context) return std::nullopt;
    query.contexts.push_back(*context);
  }
  if (cursor.remaining() > 0) return std::nullopt;
  return query;
}

void append_greeting(Message& message) {
  append(message, kGreetingMagic, kOptionMagic, handshake_flag::kAll);
}

void append_option_reply(Message& message, Option option, OptionReply reply,
                         std::string_view text) {
  append_reply_to(message, option, reply, shortened(text, kMaxOptionErrorBytes));
}

void append_listed_export(Message& message, std::string_view name) {
  append_reply_to(message, Option::list, OptionReply::server, name,
                  static_cast<std::uint32_t>(name.size()));
}

void append_export_info(Message& message, Option option, ExportProperties properties) {
  append_reply_to(message, option, OptionReply::info, {}, Info::size_and_flags, properties.size,
                  properties.flags);
  append_reply_to(message, option, OptionReply::info, {}, Info::block_size, std::uint32_t{1},
                  kPreferredBlockBytes, kMaxPayloadBytes);
}

void append_canonical_name(Message& message, Option option, std::string_view name) {
  append_reply_to(message, option, OptionReply::info, name, Info::name);
}

void append_context(Message& message, Option option, std::uint32_t id, std::string_view name) {
  append_reply_to(message, option, OptionReply::meta_context, name, id);
}

void append_export_properties(Message& message, ExportProperties properties, bool padded) {
  append(message, properties.size, properties.flags);
  if (padded) message.resize(message.size() + kExportPaddingBytes);
}

}  // namespace varve::wire
