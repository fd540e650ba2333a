#include "nbd/protocol/wire/request.h"

#include "store/api/types.h"

namespace varve::wire {
namespace {

/// Empty for an unknown command.
std::optional<unsigned> flags_allowed_on(Command command, ExportProperties properties) {
  switch (command) {
    case Command::read:
      return (properties.flags & export_flag::kDontFragment) != 0
                 ? command_flag::kFua | command_flag::kDontFragment
                 : command_flag::kFua;
    case Command::write_zeroes:
      return command_flag::kFua | command_flag::kNoHole | command_flag::kFastZero;
    case Command::block_status:
      return command_flag::kFua | command_flag::kOneExtent;
    case Command::write:
    case Command::disconnect:
    case Command::flush:
    case Command::trim:
    case Command::cache:
      return command_flag::kFua;
  }
  return std::nullopt;
}

}  // namespace

std::optional<Request> parse_request(Bytes bytes) {
  if (bytes.size() != kRequestBytes || load<std::uint32_t>(bytes) != kRequestMagic) {
    return std::nullopt;
  }
  return Request{.flags = load<std::uint16_t>(bytes.subspan(4)),
                 .command = load<Command>(bytes.subspan(6)),
                 .cookie = load<std::uint64_t>(bytes.subspan(8)),
                 .offset = load<std::uint64_t>(bytes.subspan(16)),
                 .length = load<std::uint32_t>(bytes.subspan(24))};
}

Result<> check_request(const Request& request, ExportProperties properties) {
  const Command command = request.command;
  const std::optional<unsigned> allowed = flags_allowed_on(command, properties);
  if (!allowed) return fail(Errc::invalid, "command {} is unknown", static_cast<unsigned>(command));
  if ((request.flags & ~*allowed) != 0) {
    return fail(Errc::invalid, "this command does not take the flags {:#x}",
                request.flags & ~*allowed);
  }
  if (command == Command::flush) return {};

  if (request.changes_data() && (properties.flags & export_flag::kReadOnly) != 0) {
    return fail(Errc::not_permitted, "this export is read-only");
  }
  if ((command == Command::read || command == Command::write) &&
      request.length > kMaxPayloadBytes) {
    return fail(Errc::invalid, "a request can carry at most 32 MiB; split it");
  }
  if (!Range{request.offset, request.length}.lies_within(properties.size)) {
    const bool adds_data = command == Command::write || command == Command::write_zeroes;
    return fail(adds_data ? Errc::no_space : Errc::invalid,
                "{} bytes at {} run past the end of the export, at {}", request.length,
                request.offset, properties.size);
  }
  if (command == Command::block_status && request.length == 0) {
    return fail(Errc::invalid, "a block status request must not have a length of zero");
  }
  return {};
}

}  // namespace varve::wire
