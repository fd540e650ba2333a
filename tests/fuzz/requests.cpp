// The first byte of the input picks the export and the style of replies. Requests follow, and a
// write whose payload the input cuts short is made whole, so that short inputs make long writes.
#include <algorithm>
#include <array>

#include "tests/fuzz/rig/nbd_script.h"

namespace varve::fuzz::requests_target {
namespace {

constexpr std::array<std::string_view, 4> kExports = {"disk", "disk@2", "disk+5", "copy"};
constexpr std::size_t kChoices = 2 * kExports.size();
constexpr std::size_t kMaxPaddingBytes = 256 * kKiB;

Input handshake_for(std::size_t choice) {
  const std::string_view name = kExports.at(choice / 2);
  Input input = begin_handshake();
  if (choice % 2 == 1) {
    add_option(input, wire::Option::structured_reply);
    add_context_query(input, wire::Option::set_meta_context, name,
                      {"base:allocation", "qemu:dirty-bitmap:1"});
  }
  add_export_query(input, wire::Option::go, name);
  return input;
}

std::size_t missing_payload_bytes(Bytes requests) {
  wire::Cursor cursor(requests);
  while (const std::optional<Bytes> header = cursor.bytes(wire::kRequestBytes)) {
    const std::optional<wire::Request> request = wire::parse_request(*header);
    if (!request) break;
    if (request->command == wire::Command::write && !cursor.bytes(request->length)) {
      return request->length - cursor.remaining();
    }
  }
  return 0;
}

Input read_start_of_snapshot(SampleStore& sample) {
  Input contents(128 * kKiB);
  const auto snapshot = sample.store->attach({"disk", ExportName::Kind::snapshot, Epoch{2}});
  VARVE_ASSERT(snapshot && sample.executor.run((*snapshot)->read(0, contents)));
  return contents;
}

std::vector<Input> seeds() {
  using wire::Command;
  std::vector<Input> inputs;
  for (std::size_t choice = 0; choice < kChoices; ++choice) {
    Input& input = inputs.emplace_back(1, static_cast<std::byte>(choice));
    add_request(input, {wire::command_flag::kFua, Command::write, 1, 4090, 12});
    wire::append_bytes(input, wire::bytes_of("twelve bytes"));
    for (const Command command : {Command::read, Command::trim, Command::cache,
                                  Command::write_zeroes, Command::block_status, Command::flush}) {
      add_request(input, {.command = command, .offset = 512 * choice, .length = 8000});
    }
    add_request(input, {.command = Command::write, .offset = 777, .length = 70'000});
  }
  return inputs;
}

void run_input(Bytes input) {
  if (input.empty()) return;
  Input bytes = handshake_for(std::to_integer<std::size_t>(input.front()) % kChoices);
  const Bytes requests = input.subspan(1);
  wire::append_bytes(bytes, requests);
  bytes.resize(bytes.size() + std::min(missing_payload_bytes(requests), kMaxPaddingBytes),
               input.back());

  SampleStore sample(input);
  static const Input snapshot = [] {
    SampleStore untouched({});
    return read_start_of_snapshot(untouched);
  }();
  play(sample, {bytes});
  VARVE_ASSERT(read_start_of_snapshot(sample) == snapshot);
}

const Target kTarget("requests", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::requests_target
