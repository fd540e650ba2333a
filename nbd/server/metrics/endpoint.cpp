#include "nbd/server/metrics/endpoint.h"

#include <sstream>

#include "nbd/server/reply_queue.h"

namespace varve {
namespace {

std::string http_response(std::string_view status, std::string_view body, bool has_body = true) {
  return fmt::format(
      "HTTP/1.1 {}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
      "Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
      status, body.size(), has_body ? body : "");
}

bool is_whole(std::string_view head) {
  return head.find("\n\r\n") != std::string::npos || head.find("\n\n") != std::string::npos;
}

}  // namespace

void MetricsEndpoint::listen(std::unique_ptr<Listener> listener) {
  listeners_.push_back(std::move(listener));
  tasks_.spawn(accept_from(*listeners_.back()));
}

Task<> MetricsEndpoint::accept_from(Listener& listener) {
  while (true) {
    Result<std::unique_ptr<ByteStream>> stream = co_await listener.accept();
    if (!stream && stream.error().code == Errc::closed) co_return;
    if (stream && streams_.size() < kMaxConnections) tasks_.spawn(serve(std::move(*stream)));
    co_await executor_.sleep(std::chrono::milliseconds(stream ? 0 : 100));
  }
}

Task<> MetricsEndpoint::serve(std::unique_ptr<ByteStream> stream) {
  const auto place = streams_.insert(streams_.end(), stream.get());
  const Executor::TimerId timer =
      executor_.start_timer(executor_.now() + kConnectionTime, [&stream] { stream->disconnect(); });
  [[maybe_unused]] const Result<> answered = co_await exchange(*stream);
  executor_.cancel_timer(timer);
  streams_.erase(place);
}

Task<Result<>> MetricsEndpoint::exchange(ByteStream& stream) {
  std::string head(kMaxRequestBytes, '\0');
  for (std::size_t size = 0; size < head.size() && !is_whole({head.data(), size});) {
    const MutableBytes room = std::as_writable_bytes(std::span(head)).subspan(size);
    const Result<std::size_t> received = co_await stream.receive(room, MutableBytes());
    VARVE_CO_TRY(received);
    size += *received;
  }
  std::string response = co_await response_to(std::move(head));
  const MutableBytes bytes = std::as_writable_bytes(std::span(response));
  co_return co_await send_all(stream, bytes);
}

Task<std::string> MetricsEndpoint::response_to(std::string head) {
  std::string method;
  std::string target;
  std::istringstream(head) >> method >> target;
  if (!is_whole(head)) co_return http_response("431 Request Header Fields Too Large", "");
  if (method != "GET" && method != "HEAD") co_return http_response("405 Method Not Allowed", "");
  if (target.substr(0, target.find('?')) != "/metrics") {
    co_return http_response("404 Not Found", "The metrics are at /metrics\n", method == "GET");
  }
  const auto turn = co_await rendering_.lock();
  const std::string page = co_await page_();
  co_return http_response("200 OK", page, method == "GET");
}

Task<> MetricsEndpoint::stop() {
  for (const std::unique_ptr<Listener>& listener : listeners_) listener->close();
  for (ByteStream* stream : streams_) stream->disconnect();
  co_await tasks_.join();
}

}  // namespace varve
