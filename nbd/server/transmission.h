// The second phase of a connection: takes requests in order, runs them side by side, and answers
// each as soon as it is done.
#pragma once

#include <memory>
#include <optional>

#include "nbd/server/export.h"
#include "nbd/server/receive_buffer.h"
#include "nbd/server/reply_queue.h"
#include "nbd/server/write_order.h"

namespace varve {

class Transmission {
 public:
  /// `writer` is null unless the export can change a volume.
  Transmission(Executor& executor, ByteStream& stream, ReceiveBuffer& input, Account& account,
               Traffic& traffic, Export& opened, wire::ReplyStyle style,
               std::unique_ptr<Writer> writer);

  /// Returns when no more requests will be taken, and every one has been answered. Fails with
  /// Errc::closed if the client left without a word, and otherwise with what it did wrong.
  Task<Result<>> run();
  /// Ends run() once no request is waiting to be taken, and takes none after `deadline`.
  void stop(Instant deadline);
  /// Call when the connection has been ended, so that no request goes on waiting for its limits.
  void on_disconnect();

 private:
  /// A request, with all that it needs to run.
  struct Job {
    wire::Request request;
    MemoryPermit permit;
    /// The data of a write: in `buffer`, or else pinned in the receive buffer.
    Bytes payload;
    Buffer buffer;
    Instant began;
    bool has_failed = false;
  };

  Task<Result<>> take_requests();
  [[nodiscard]] bool should_stop_taking() const;
  [[nodiscard]] Result<> check(const wire::Request& request);
  Task<Result<>> await_limits(wire::Request request);
  Task<Result<>> admit(wire::Request request);
  Task<Result<>> refuse(wire::Request request, Error error);

  Detached read(Job job);
  Detached change(Job job);
  Detached report_status(Job job);
  void reply(Job& job, const Result<>& outcome, Buffer data = {});
  void end_job(Job& job, Buffer data = {});
  void count(const wire::Request& request, Duration time, bool has_failed);

  Executor& executor_;
  ByteStream& stream_;
  ReceiveBuffer& input_;
  Account& account_;
  Export& export_;
  std::unique_ptr<Writer> writer_;
  const wire::ReplyStyle style_;
  wire::ExportProperties properties_;
  Traffic& traffic_;
  Traffic::VolumeTotals volume_totals_;
  ReplyQueue replies_;
  std::size_t running_ = 0;
  Signal job_ended_;
  Signal throttle_moved_;
  std::optional<Instant> stop_deadline_;
  bool is_disconnected_ = false;
};

}  // namespace varve
