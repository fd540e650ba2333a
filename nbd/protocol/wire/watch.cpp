#include "nbd/protocol/wire/watch.h"

#include "nbd/protocol/wire/text.h"

namespace varve::wire {
namespace {

constexpr std::string_view kWatchMagic = "VWA1";
constexpr std::size_t kStoreIdBytes = 32;

}  // namespace

std::string with_volume_id(VolumeId volume, std::string_view name) {
  return fmt::format("+{}/{}", raw(volume), name);
}

VolumeId take_volume_id(std::string_view& name) {
  const std::size_t slash = name.find('/');
  if (!name.starts_with('+') || slash == std::string_view::npos) return {};
  const std::optional<std::uint64_t> id = whole_number<std::uint64_t>(name.substr(1, slash - 1));
  if (id) name.remove_prefix(slash + 1);
  return VolumeId{id.value_or(0)};
}

Message encode_export_state(const ExportState& state) {
  const auto& [store, volume, nonce, incarnation, crashes, resets, handovers] = state.continuity;
  Message message;
  append_bytes(message, bytes_of(kWatchMagic));
  append(message, static_cast<std::uint32_t>(state.is_read_only), state.size_bytes, volume, nonce,
         incarnation, crashes, resets);
  append_bytes(message, bytes_of(store));
  append(message, static_cast<std::uint32_t>(state.earlier_incarnations.size()));
  for (const std::uint64_t earlier : state.earlier_incarnations) append(message, earlier);
  append(message, handovers);
  VARVE_ASSERT(message.size() <= kWatchBytes);
  message.resize(kWatchBytes);
  return message;
}

std::optional<ExportState> parse_export_state(Bytes bytes) {
  if (bytes.size() != kWatchBytes || !text_of(bytes).starts_with(kWatchMagic)) return std::nullopt;
  Cursor fields(bytes.subspan(kWatchMagic.size()));
  const auto number = [&fields] { return fields.number<std::uint64_t>().value(); };
  const bool is_read_only = fields.number<std::uint32_t>() != 0;
  ExportState state{.size_bytes = number(),
                    .is_read_only = is_read_only,
                    .continuity = {.volume = VolumeId{number()},
                                   .nonce = number(),
                                   .incarnation = number(),
                                   .crashes = number(),
                                   .resets = number()}};
  state.continuity.store = text_of(fields.bytes(kStoreIdBytes).value());
  for (std::uint32_t left = fields.number<std::uint32_t>().value(); left > 0; --left) {
    const std::optional<std::uint64_t> earlier = fields.number<std::uint64_t>();
    if (!earlier) return std::nullopt;
    state.earlier_incarnations.push_back(*earlier);
  }
  state.continuity.handovers = fields.number<std::uint64_t>().value_or(0);
  return state;
}

}  // namespace varve::wire
