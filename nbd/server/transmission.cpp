#include "nbd/server/transmission.h"

#include <algorithm>

#include "iouring/task_group.h"

namespace varve {
namespace {

constexpr std::size_t kMaxRunningRequests = 256;
/// The payload of a refused write is read and dropped up to this size. Beyond it we hang up.
constexpr std::size_t kMaxSkippedPayloadBytes = 64 * kMiB;
/// The store reads no more for a CACHE request.
constexpr std::size_t kMaxCachedBytes = 64 * kMiB;
constexpr std::size_t kMaxStatusExtents = 64 * kKiB;
/// For its run, the extent itself, and its place in the reply.
constexpr std::size_t kStatusBytesPerExtent = 32;

bool lies_in_receive_buffer(const wire::Request& request) {
  return request.command == wire::Command::write && request.length <= ReceiveBuffer::kNarrowBytes;
}

bool is_read_or_status(const wire::Request& request) {
  return request.command == wire::Command::read || request.command == wire::Command::block_status;
}

std::size_t max_extents_for(const wire::Request& request) {
  return request.has(wire::command_flag::kOneExtent) ? 1 : kMaxStatusExtents;
}

std::size_t buffer_bytes_for(const wire::Request& request) {
  if (request.command == wire::Command::block_status) {
    return max_extents_for(request) * kStatusBytesPerExtent;
  }
  const bool has_data =
      request.command == wire::Command::read || request.command == wire::Command::write;
  return has_data && !lies_in_receive_buffer(request) ? request.length : 0;
}

Failure cut_off() { return fail(Errc::closed, "the connection is closed"); }

Traffic::VolumeTotals totals_of_subject(Traffic& traffic, const Export& opened) {
  const std::optional<ExportName> subject = opened.subject();
  return subject ? traffic.totals_for(subject->volume) : nullptr;
}

}  // namespace

Transmission::Transmission(Executor& executor, ByteStream& stream, ReceiveBuffer& input,
                           Account& account, Traffic& traffic, Export& opened,
                           wire::ReplyStyle style, std::unique_ptr<Writer> writer)
    : executor_(executor),
      stream_(stream),
      input_(input),
      account_(account),
      export_(opened),
      writer_(std::move(writer)),
      style_(style),
      properties_(properties_for(opened, style)),
      traffic_(traffic),
      volume_totals_(totals_of_subject(traffic, opened)),
      replies_(executor, stream, account),
      job_ended_(executor),
      throttle_moved_(executor) {}

Task<Result<>> Transmission::run() {
  TaskGroup sender(executor_);
  sender.spawn(replies_.run());
  Result<> outcome = co_await take_requests();
  co_await export_.finish();
  while (running_ > 0) co_await job_ended_.wait();
  writer_.reset();
  replies_.close();
  co_await sender.join();
  co_return outcome;
}

void Transmission::stop(Instant deadline) {
  stop_deadline_ = deadline;
  export_.on_server_stop();
  stream_.interrupt_receive();
  throttle_moved_.notify_all();
}

void Transmission::on_disconnect() {
  is_disconnected_ = true;
  throttle_moved_.notify_all();
}

bool Transmission::should_stop_taking() const {
  if (!stop_deadline_ || export_.is_mid_call()) return false;
  return executor_.now() >= *stop_deadline_ || (input_.size() == 0 && !stream_.has_input());
}

Task<Result<>> Transmission::take_requests() {
  while (!should_stop_taking()) {
    if (input_.size() < wire::kRequestBytes) {
      VARVE_CO_TRY(co_await input_.receive(wire::kRequestBytes));
      continue;
    }
    const std::optional<wire::Request> request =
        wire::parse_request(input_.take(wire::kRequestBytes));
    if (!request) co_return fail(Errc::invalid, "it sent something other than a request");
    if (request->command == wire::Command::disconnect) break;
    if (replies_.has_failed() && is_read_or_status(*request)) continue;

    while (running_ >= kMaxRunningRequests) co_await job_ended_.wait();
    const Result<> verdict = check(*request);
    const bool is_limited = export_.rate_limits() != RateLimits{};
    input_.keep_narrow(is_limited);
    if (verdict && is_limited) VARVE_CO_TRY(co_await await_limits(*request));
    Task<Result<>> taking = verdict ? admit(*request) : refuse(*request, verdict.error());
    VARVE_CO_TRY(co_await taking);
  }
  co_return Result<>();
}

Result<> Transmission::check(const wire::Request& request) {
  if (wire::check_request(request, properties_)) return {};
  // The client may have been told of a growth by other means.
  export_.follow_growth();
  properties_.size = export_.properties().size;
  return wire::check_request(request, properties_);
}

// A flush is free, because it only finishes writes that have paid.
Task<Result<>> Transmission::await_limits(wire::Request request) {
  if (request.command == wire::Command::flush) co_return Result<>();
  const bool moves_data = request.command == wire::Command::read ||
                          request.command == wire::Command::write ||
                          request.command == wire::Command::cache;
  const std::uint64_t bytes =
      moves_data ? std::min<std::uint64_t>(request.length, kMaxCachedBytes) : 0;
  Instant next_look = executor_.now() + std::chrono::seconds(1);
  const std::function limits = [&] {
    // A client that has gone must not keep its place for as long as a large request would wait.
    if (executor_.now() >= next_look) {
      next_look = executor_.now() + std::chrono::seconds(1);
      is_disconnected_ = is_disconnected_ || stream_.has_event(POLLHUP);
    }
    return is_disconnected_ || stop_deadline_ ? RateLimits{} : export_.rate_limits();
  };
  co_await volume_totals_->throttle.pay(executor_, throttle_moved_, bytes, limits);
  if (is_disconnected_) co_return cut_off();
  co_return Result<>();
}

Task<Result<>> Transmission::admit(wire::Request request) {
  if (lies_in_receive_buffer(request) && input_.size() < request.length) {
    VARVE_CO_TRY(co_await input_.fill(request.length));
  }
  const bool is_ordered = writer_ && request.changes_data();
  if (is_ordered && writer_->must_wait()) co_await writer_->await_turn();
  Job job{request, account_.try_acquire(buffer_bytes_for(request))};
  if (!job.permit) job.permit = co_await account_.acquire(buffer_bytes_for(request));
  if (!job.permit) co_return cut_off();

  if (lies_in_receive_buffer(request)) {
    job.payload = input_.take(request.length);
  } else if (request.command == wire::Command::write) {
    job.buffer = Buffer(request.length);
    job.payload = job.buffer.bytes();
    VARVE_CO_TRY(co_await input_.take_into(job.buffer.bytes(), account_));
  }
  if (is_ordered) VARVE_CO_TRY(writer_->begin_change(input_.unread(), job.buffer.size() > 0));

  ++running_;
  job.began = executor_.now();
  if (request.command == wire::Command::block_status) {
    report_status(std::move(job));
  } else if (request.command == wire::Command::read && request.length > 0) {
    read(std::move(job));
  } else {
    change(std::move(job));
  }
  co_return Result<>();
}

Task<Result<>> Transmission::refuse(wire::Request request, Error error) {
  if (request.command == wire::Command::write) {
    if (request.length > kMaxSkippedPayloadBytes) {
      co_return fail(Errc::invalid, "it sent a write of {} bytes; the limit is 32 MiB",
                     request.length);
    }
    VARVE_CO_TRY(co_await input_.skip(request.length));
  }
  MemoryPermit permit = co_await account_.acquire(0);
  if (!permit) co_return cut_off();
  wire::append_failure(replies_.begin_reply(), request, style_, error);
  replies_.end_reply(std::move(permit));
  count(request, Duration{}, /*has_failed=*/true);
  co_return Result<>();
}

Detached Transmission::read(Job job) {
  Buffer data(job.request.length);
  const Result<> outcome = co_await export_.read(job.request.offset, data.bytes());
  const bool may_send_hole =
      style_ == wire::ReplyStyle::structured && !job.request.has(wire::command_flag::kDontFragment);
  if (outcome && may_send_hole && is_all_zero(data.bytes())) {
    wire::append_hole(replies_.begin_reply(), job.request);
    end_job(job);
  } else if (outcome && may_send_hole && export_.unpadded_size(data.bytes()) < data.size()) {
    Buffer used(export_.unpadded_size(data.bytes()));
    std::memcpy(used.data(), data.data(), used.size());
    wire::append_padded(replies_.begin_reply(), job.request,
                        static_cast<std::uint32_t>(used.size()));
    end_job(job, std::move(used));
  } else {
    reply(job, outcome, outcome ? std::move(data) : Buffer());
  }
}

// Also answers CACHE, and a request for an empty range.
Detached Transmission::change(Job job) {
  const wire::Request& request = job.request;
  Result<> outcome;
  if (request.command == wire::Command::write && request.length > 0) {
    if (lies_in_receive_buffer(request)) input_.pin();
    outcome = co_await export_.write(request.offset, job.payload);
    if (lies_in_receive_buffer(request)) input_.unpin();
  } else if (request.changes_data() && request.length > 0) {
    const Range range{request.offset, request.length};
    outcome = co_await export_.zero(range);
  } else if (request.command == wire::Command::cache && request.length > 0) {
    const Range range{request.offset, request.length};
    outcome = co_await export_.prefetch(range);
  }

  const bool wants_flush = request.command == wire::Command::flush ||
                           (request.changes_data() && request.has(wire::command_flag::kFua));
  if (outcome && wants_flush && (properties_.flags & wire::export_flag::kReadOnly) == 0) {
    outcome = co_await export_.flush();
  }
  reply(job, outcome);
}

Detached Transmission::report_status(Job job) {
  const Range range{job.request.offset, job.request.length};
  const auto lists = co_await export_.status(range, max_extents_for(job.request));
  if (lists) {
    wire::append_block_status(replies_.begin_reply(), job.request, *lists);
    end_job(job);
  } else {
    reply(job, failure_of(lists));
  }
}

void Transmission::reply(Job& job, const Result<>& outcome, Buffer data) {
  if (outcome) {
    wire::append_success(replies_.begin_reply(), job.request, style_);
  } else {
    wire::append_failure(replies_.begin_reply(), job.request, style_, outcome.error());
  }
  job.has_failed = !outcome;
  end_job(job, std::move(data));
}

void Transmission::end_job(Job& job, Buffer data) {
  replies_.end_reply(std::move(job.permit), std::move(data));
  count(job.request, executor_.now() - job.began, job.has_failed);
  --running_;
  job_ended_.notify_all();
}

void Transmission::count(const wire::Request& request, Duration time, bool has_failed) {
  const std::optional<Operation> operation = export_.counts_as(request.command);
  if (!operation) return;
  traffic_.record(volume_totals_, *operation,
                  {1, has_failed ? 1U : 0U, has_failed ? 0 : request.length, time});
}

}  // namespace varve
