// The C functions on a varve_disk.

#include <condition_variable>
#include <thread>

#include "iouring/blocked_signals.h"
#include "nbd/client/c/boundary.h"
#include "nbd/client/remote_disk.h"
#include "nbd/protocol/wire/watch.h"
#include "store/api/limits.h"

// NOLINTNEXTLINE(readability-identifier-naming): it is the C interface's.
struct varve_disk {
  std::mutex mutex;
  std::uint64_t size_bytes = 0;
  /// Null once an exception has left it in no known state.
  std::unique_ptr<varve::RemoteDisk> remote;
  std::uint64_t calls = 0;
  std::condition_variable_any has_requests;
  /// Last, so that it ends before what it uses.
  std::jthread driver;
};

namespace varve::c {
namespace {

using Ticket = RemoteDisk::Ticket;
using Starter = std::function<Result<Ticket>(RemoteDisk&)>;

/// The disk must be locked.
Result<> use_remote(varve_disk& disk, const std::function<Result<>(RemoteDisk&)>& act) {
  std::unique_ptr<RemoteDisk> remote = std::move(disk.remote);
  if (!remote) return connection_lost();
  Result<> outcome = act(*remote);
  disk.remote = std::move(remote);
  return outcome;
}

varve_status on_disk(varve_disk* disk, const std::function<Result<>(RemoteDisk&)>& act) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_given({VARVE_GIVEN(disk)}));
    const std::scoped_lock lock(disk->mutex);
    ++disk->calls;
    return use_remote(*disk, act);
  });
}

/// Moves the requests on while the program does other work. A server that is short of memory
/// disconnects a client that leaves them half done.
void drive_requests(const std::stop_token& stop, varve_disk& disk) {
  constexpr std::chrono::milliseconds kPatience{5};
  const auto has_requests = [&] { return disk.remote && !disk.remote->is_idle(); };
  std::unique_lock lock(disk.mutex);
  while (disk.has_requests.wait(lock, stop, has_requests) && !stop.stop_requested()) {
    const std::uint64_t calls = disk.calls;
    disk.has_requests.wait_for(lock, stop, kPatience, [] { return false; });
    while (disk.calls == calls && has_requests() && !stop.stop_requested()) {
      std::ignore = run([&] { return use_remote(disk, &RemoteDisk::advance); });
      lock.unlock();
      std::this_thread::yield();
      lock.lock();
    }
  }
}

varve_status carry_out_request(varve_disk* disk, const Starter& start) {
  return on_disk(disk, [&](RemoteDisk& remote) { return remote.finish(start(remote)); });
}

varve_status start_request(varve_disk* disk, const Starter& start, std::uint64_t* request) {
  return on_disk(disk, [&](RemoteDisk& remote) -> Result<> {
    VARVE_TRY(check_given({VARVE_GIVEN(request)}));
    if (!disk->driver.joinable()) {
      const BlockedSignals blocked;
      disk->driver = std::jthread(drive_requests, std::ref(*disk));
    }
    if (remote.is_idle()) disk->has_requests.notify_one();
    return start(remote).map([&](Ticket ticket) { *request = raw(ticket); });
  });
}

auto reading(void* buffer, Range range) {
  return [=](RemoteDisk& remote) -> Result<Ticket> {
    if (range.length > 0) VARVE_TRY(check_given({VARVE_GIVEN(buffer)}));
    return remote.start_read(range, static_cast<std::byte*>(buffer));
  };
}

auto writing(const void* buffer, Range range) {
  return [=](RemoteDisk& remote) -> Result<Ticket> {
    if (range.length > 0) VARVE_TRY(check_given({VARVE_GIVEN(buffer)}));
    return remote.start_write(range, static_cast<const std::byte*>(buffer));
  };
}

auto zeroing(Range range) {
  return [=](RemoteDisk& remote) { return remote.start_write(range, nullptr); };
}

/// NBD says only that an export cannot be had. The control export can say why.
Error explain_refusal(varve_store& store, const ExportName& name, Error refusal,
                      bool is_read_only) {
  if (refusal.code != Errc::not_found) return refusal;
  const bool is_future = name.kind == ExportName::Kind::future;
  const Result<ExportStat> found = store.call<StatRequest, ExportStat>(
      {is_future ? ExportName{.name = name.name} : name, Epoch{}});
  if (!found) return found.error();
  if (!found->size_bytes)
    return {Errc::not_found,
            fmt::format("{} is a shard; name one of its volumes", quote(name.name))};
  const bool is_open =
      !is_future || (found->epochs.staging <= name.epoch &&
                     raw(name.epoch) <= raw(found->epochs.staging) + kMaxEpochsAhead);
  if (is_open && is_read_only) {
    return {Errc::unsupported, "the server's release does not know VARVE_READ_ONLY; upgrade it"};
  }
  if (!is_future) return refusal;
  if (name.epoch < found->epochs.staging) {
    return {Errc::not_permitted,
            fmt::format("epoch {} of {} is closed; the first open one is {}", raw(name.epoch),
                        quote(name.name), raw(found->epochs.staging))};
  }
  return {Errc::invalid,
          fmt::format("epoch {} of {} is too far ahead, or the shard has {} intent logs already",
                      raw(name.epoch), quote(name.name), kMaxIntentLogs)};
}

}  // namespace

extern "C" {

varve_status varve_open(varve_store* store, const char* name, uint32_t flags, varve_disk** disk) {
  return run([&]() -> Result<> {
    if (disk != nullptr) *disk = nullptr;
    VARVE_TRY(check_given({VARVE_GIVEN(store), VARVE_GIVEN(name), VARVE_GIVEN(disk)}));
    VARVE_TRY(check_flags(flags, VARVE_READ_ONLY));
    const Result<ExportName> parsed = parse_named_export(text_of(name));
    VARVE_TRY(parsed);
    const std::string_view prefix = flags != 0 ? wire::kReadOnlyExportPrefix : "";
    Result<std::unique_ptr<RemoteDisk>> remote = RemoteDisk::open(
        store->server.address(), std::string(prefix) + to_string(*parsed), store->server.timeout());
    if (!remote) return Failure(explain_refusal(*store, *parsed, remote.error(), flags != 0));
    if (flags == 0) VARVE_TRY((*remote)->client().ask_to_write());
    auto made = std::make_unique<varve_disk>();
    made->size_bytes = (*remote)->size();
    made->remote = std::move(*remote);
    *disk = made.release();
    return {};
  });
}

void varve_close(varve_disk* disk) { destroy(disk); }

uint64_t varve_size(const varve_disk* disk) { return disk == nullptr ? 0 : disk->size_bytes; }

varve_status varve_read(varve_disk* disk, void* buffer, size_t length, uint64_t offset) {
  const auto start = reading(buffer, {offset, length});
  return carry_out_request(disk, std::cref(start));
}

varve_status varve_write(varve_disk* disk, const void* buffer, size_t length, uint64_t offset) {
  const auto start = writing(buffer, {offset, length});
  return carry_out_request(disk, std::cref(start));
}

varve_status varve_zero(varve_disk* disk, uint64_t length, uint64_t offset) {
  const auto start = zeroing({offset, length});
  return carry_out_request(disk, std::cref(start));
}

varve_status varve_start_read(varve_disk* disk, void* buffer, size_t length, uint64_t offset,
                              uint64_t* request) {
  const auto start = reading(buffer, {offset, length});
  return start_request(disk, std::cref(start), request);
}

varve_status varve_start_write(varve_disk* disk, const void* buffer, size_t length, uint64_t offset,
                               uint64_t* request) {
  const auto start = writing(buffer, {offset, length});
  return start_request(disk, std::cref(start), request);
}

varve_status varve_start_zero(varve_disk* disk, uint64_t length, uint64_t offset,
                              uint64_t* request) {
  const auto start = zeroing({offset, length});
  return start_request(disk, std::cref(start), request);
}

varve_status varve_finish(varve_disk* disk, uint64_t request) {
  return on_disk(disk, [request](RemoteDisk& remote) { return remote.finish(Ticket{request}); });
}

varve_status varve_sync(varve_disk* disk) { return on_disk(disk, &RemoteDisk::flush); }

}  // extern "C"

}  // namespace varve::c
