// An export of a Varve server, read and written in plain bytes that travel as stored chunks. Each
// chunk is verified here, or by the server. For one thread at a time.
//
// Requests make progress during any call. Those that overlap may take effect in any order. Their
// memory must stay valid until they have been finished, or the RemoteDisk is gone.
#pragma once

#include <map>

#include "nbd/client/chunk_writer.h"

namespace varve {

class RemoteDisk {
 public:
  enum class Ticket : std::uint64_t {};

  /// `name` is what follows `+chunks/` in the export's name.
  [[nodiscard]] static Result<std::unique_ptr<RemoteDisk>> open(const std::string& address,
                                                                std::string_view name,
                                                                Timeout timeout);
  explicit RemoteDisk(ChunkClient client) : client_(std::move(client)) {}

  /// As it was when the disk was opened.
  [[nodiscard]] std::uint64_t size() const { return size_; }
  [[nodiscard]] ChunkClient& client() { return client_; }
  [[nodiscard]] ChunkWriter& writer() { return writer_; }

  /// These fail only for a range past the end. Any other failure is for finish() to give.
  [[nodiscard]] Result<Ticket> start_read(Range range, std::byte* into);
  /// Without data, the range becomes a hole.
  [[nodiscard]] Result<Ticket> start_write(Range range, const std::byte* data);
  [[nodiscard]] bool is_idle() const { return writer_.is_idle(); }
  /// Waits until some request has got a step further.
  [[nodiscard]] Result<> advance();
  /// Waits for the request, and forgets it. A lost connection fails all requests from then on.
  [[nodiscard]] Result<> finish(Result<Ticket> ticket);
  /// Waits for all requests, and makes durable the writes that have succeeded. Fails if one that is
  /// yet to be finished has not.
  [[nodiscard]] Result<> flush();

 private:
  struct Request {
    bool is_write = false;
    std::size_t parts_left = 0;
    Result<> outcome;
  };

  /// Calls `start_part` for each part of the range that lies between two multiples of `step`.
  [[nodiscard]] Result<Ticket> start(Range range, bool is_write, std::uint64_t step,
                                     const std::function<Result<>(Range, Request&)>& start_part);
  [[nodiscard]] static Result<> end_part(Request& request, const Result<>& outcome);
  /// After a failure, no request's memory is touched any more.
  void break_on(const Result<>& outcome);

  std::map<Ticket, Request> requests_;
  std::uint64_t last_ticket_ = 0;
  Result<> health_;
  ChunkClient client_;
  std::uint64_t size_ = client_.volume().size_bytes;
  ChunkWriter writer_{client_};
};

}  // namespace varve
