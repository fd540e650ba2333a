// An NBD client that sends whatever bytes it is told to. It takes its numbers from the
// specification and shares no code with the server. It throws if the server hangs up or is silent.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "tests/support/descriptor.h"

namespace varve::test {

enum RawOption : std::uint32_t {
  kExportName = 1,
  kAbort = 2,
  kList = 3,
  kStartTls = 5,
  kInfo = 6,
  kGo = 7,
  kStructuredReply = 8,
  kListContexts = 9,
  kSetContexts = 10,
  kExtendedHeaders = 11,
};

enum RawOptionReply : std::uint32_t {
  kAck = 1,
  kErrUnsupported = 0x80000001,
  kErrPolicy = 0x80000002,
  kErrInvalid = 0x80000003,
  kErrUnknown = 0x80000006,
  kErrTooBig = 0x80000009,
};

enum RawCommand : std::uint16_t { kRead, kWrite, kDisc, kFlush, kTrim, kCache, kZero, kStatus };
enum RawFlag : std::uint16_t { kFua = 1, kNoHole = 2, kDf = 4, kReqOne = 8, kFastZero = 16 };

[[nodiscard]] std::string big_endian(std::uint64_t value, std::size_t bytes);
[[nodiscard]] std::uint64_t number_at(std::string_view bytes, std::size_t offset,
                                      std::size_t width);
/// The data of INFO and GO.
[[nodiscard]] std::string export_query(std::string_view name,
                                       const std::vector<std::uint16_t>& infos = {});
[[nodiscard]] std::string context_query(std::string_view name,
                                        const std::vector<std::string>& contexts);
[[nodiscard]] std::string option_header(std::uint32_t option, std::uint64_t length);

struct RawRequest {
  std::uint16_t command = kRead;
  std::uint64_t offset = 0;
  std::uint64_t length = 0;
  std::uint16_t flags = 0;
  std::uint64_t cookie = 0;

  [[nodiscard]] std::string header() const;
};

struct OptionAnswer {
  /// The data of the replies before the last.
  std::vector<std::string> items;
  std::uint64_t type = 0;
  std::string text;
};

struct SimpleReply {
  int error = 0;
  std::uint64_t cookie = 0;
};

struct RawChunk {
  std::uint64_t type = 0;
  std::string payload;
};

class RawClient {
 public:
  /// Connects, and no more.
  explicit RawClient(const std::string& socket_path);
  /// Also greets, and opens the export for simple replies.
  RawClient(const std::string& socket_path, std::string_view export_name);

  void send(std::string_view bytes);
  /// Sends what the socket takes without waiting, and says how much that was.
  std::size_t offer(std::string_view bytes);
  [[nodiscard]] std::string receive(std::size_t count);
  /// Drops what is still to be read. False if the server has not hung up in time.
  [[nodiscard]] bool is_hung_up_on();
  void finish_sending();

  void greet(std::uint32_t flags = 3);
  OptionAnswer option(std::uint32_t option, std::string_view data = "");
  /// Greets, and opens the export for structured replies with these contexts.
  void open_structured(std::string_view export_name, const std::vector<std::string>& contexts = {});

  [[nodiscard]] SimpleReply simple_reply();
  /// Sends one request, with a payload of 'w' for a write, and returns the error of its reply.
  [[nodiscard]] int error_of(const RawRequest& request);
  [[nodiscard]] std::string read(std::uint64_t offset, std::size_t length);
  /// Sends one request without payload, and returns its structured reply.
  [[nodiscard]] std::vector<RawChunk> chunks_of(const RawRequest& request);

 private:
  void fill(std::string& bytes);

  Descriptor socket_;
};

}  // namespace varve::test
