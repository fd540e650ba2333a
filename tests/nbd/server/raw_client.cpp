#include "tests/nbd/server/raw_client.h"

#include <sys/socket.h>
#include <sys/un.h>

#include <algorithm>
#include <stdexcept>

#include "tests/support/process.h"

namespace varve::test {
namespace {

void require_of_server(bool condition, const char* what) {
  if (!condition) throw std::runtime_error(std::string("the server sent ") + what);
}

std::string with_length(std::string_view text) { return big_endian(text.size(), 4).append(text); }

}  // namespace

std::string big_endian(std::uint64_t value, std::size_t bytes) {
  std::string text;
  while (bytes-- > 0) text += static_cast<char>(value >> (8 * bytes));
  return text;
}

std::uint64_t number_at(std::string_view bytes, std::size_t offset, std::size_t width) {
  std::uint64_t value = 0;
  for (std::size_t at = offset; at < offset + width; ++at) {
    value = value << 8U | static_cast<unsigned char>(bytes.at(at));
  }
  return value;
}

std::string export_query(std::string_view name, const std::vector<std::uint16_t>& infos) {
  std::string data = with_length(name) + big_endian(infos.size(), 2);
  for (const std::uint16_t info : infos) data += big_endian(info, 2);
  return data;
}

std::string context_query(std::string_view name, const std::vector<std::string>& contexts) {
  std::string data = with_length(name) + big_endian(contexts.size(), 4);
  for (const std::string& context : contexts) data += with_length(context);
  return data;
}

std::string option_header(std::uint32_t option, std::uint64_t length) {
  return "IHAVEOPT" + big_endian(option, 4) + big_endian(length, 4);
}

std::string RawRequest::header() const {
  return big_endian(0x25609513, 4) + big_endian(flags, 2) + big_endian(command, 2) +
         big_endian(cookie, 8) + big_endian(offset, 8) + big_endian(length, 4);
}

RawClient::RawClient(const std::string& socket_path)
    : socket_(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0), "socket") {
  const timeval timeout{.tv_sec = kTimeout.count()};
  setsockopt(socket_.get(), SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof(timeout));
  setsockopt(socket_.get(), SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof(timeout));
  sockaddr_un address{.sun_family = AF_UNIX};
  socket_path.copy(&address.sun_path[0], sizeof(address.sun_path) - 1);
  checked(connect(socket_.get(), reinterpret_cast<sockaddr*>(&address), sizeof(address)),
          "connect");
}

RawClient::RawClient(const std::string& socket_path, std::string_view export_name)
    : RawClient(socket_path) {
  greet();
  const OptionAnswer answer = option(kGo, export_query(export_name));
  if (answer.type != kAck) throw std::runtime_error(answer.text);
}

void RawClient::send(std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t sent = ::send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
    bytes.remove_prefix(static_cast<std::size_t>(checked(sent, "send")));
  }
}

std::size_t RawClient::offer(std::string_view bytes) {
  const ssize_t sent =
      ::send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
  return static_cast<std::size_t>(std::max<ssize_t>(sent, 0));
}

std::string RawClient::receive(std::size_t count) {
  std::string bytes(count, '\0');
  fill(bytes);
  return bytes;
}

void RawClient::fill(std::string& bytes) {
  for (std::size_t filled = 0; filled < bytes.size();) {
    const ssize_t received =
        checked(recv(socket_.get(), &bytes[filled], bytes.size() - filled, 0), "recv");
    require_of_server(received > 0, "nothing more");
    filled += static_cast<std::size_t>(received);
  }
}

bool RawClient::is_hung_up_on() {
  std::string dropped(65536, '\0');
  while (true) {
    const ssize_t received = recv(socket_.get(), dropped.data(), dropped.size(), 0);
    if (received <= 0) return received == 0 || errno == ECONNRESET;
  }
}

void RawClient::finish_sending() { checked(shutdown(socket_.get(), SHUT_WR), "shutdown"); }

void RawClient::greet(std::uint32_t flags) {
  require_of_server(receive(18) == "NBDMAGICIHAVEOPT" + big_endian(3, 2), "a wrong greeting");
  send(big_endian(flags, 4));
}

OptionAnswer RawClient::option(std::uint32_t option, std::string_view data) {
  send(option_header(option, data.size()).append(data));
  OptionAnswer answer;
  while (true) {
    const std::string header = receive(20);
    require_of_server(header.starts_with(big_endian(0x3e889045565a9, 8) + big_endian(option, 4)),
                      "no reply to the option");
    answer.type = number_at(header, 12, 4);
    answer.text = receive(number_at(header, 16, 4));
    if (answer.type == kAck || answer.type >= kErrUnsupported) return answer;
    answer.items.push_back(answer.text);
  }
}

void RawClient::open_structured(std::string_view export_name,
                                const std::vector<std::string>& contexts) {
  greet();
  option(kStructuredReply);
  const OptionAnswer selected = option(kSetContexts, context_query(export_name, contexts));
  require_of_server(selected.items.size() == contexts.size(), "too few contexts");
  require_of_server(option(kGo, export_query(export_name)).type == kAck, "no export");
}

SimpleReply RawClient::simple_reply() {
  const std::string header = receive(16);
  require_of_server(number_at(header, 0, 4) == 0x67446698, "no simple reply");
  return {static_cast<int>(number_at(header, 4, 4)), number_at(header, 8, 8)};
}

int RawClient::error_of(const RawRequest& request) {
  send(request.header() + std::string(request.command == kWrite ? request.length : 0, 'w'));
  const SimpleReply reply = simple_reply();
  require_of_server(reply.cookie == request.cookie, "a wrong cookie");
  if (request.command == kRead && reply.error == 0) static_cast<void>(receive(request.length));
  return reply.error;
}

std::string RawClient::read(std::uint64_t offset, std::size_t length) {
  // Under a sanitizer this can take a second, which after the request would count as a stall.
  std::string data(length, '\0');
  send(RawRequest{kRead, offset, length}.header());
  require_of_server(simple_reply().error == 0, "an error");
  fill(data);
  return data;
}

std::vector<RawChunk> RawClient::chunks_of(const RawRequest& request) {
  send(request.header());
  std::vector<RawChunk> chunks;
  while (true) {
    const std::string header = receive(20);
    require_of_server(number_at(header, 0, 4) == 0x668e33ef, "no chunk");
    require_of_server(number_at(header, 8, 8) == request.cookie, "a wrong cookie");
    chunks.push_back({number_at(header, 6, 2), receive(number_at(header, 16, 4))});
    if (number_at(header, 4, 2) == 1) return chunks;
  }
}

}  // namespace varve::test
