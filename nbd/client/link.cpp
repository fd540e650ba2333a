#include "nbd/client/link.h"

#include <algorithm>
#include <cerrno>
#include <system_error>

#include "nbd/protocol/wire/request.h"

namespace varve {
namespace {

constexpr std::size_t kSimpleReplyBytes = 16;
constexpr std::size_t kReplyChunkHeaderBytes = 20;

Failure request_failure(int number) {
  switch (number) {
    case ENOSPC:
      return fail(Errc::no_space,
                  "the server has no space left, or the volume has reached its quota; free some "
                  "there, or grow the store or the quota");
    case EPERM:
      return fail(Errc::not_permitted,
                  "the export is read-only, or its epoch is closed or about to be discarded");
    case EINVAL:
      return fail(Errc::invalid, "the server refused a request as invalid");
    default:
      return fail(Errc::io, "the server failed a request ({}); its log may say why",
                  std::generic_category().message(number));
  }
}

int count_reply_chunk(void* wire_bytes, const void* /*data*/, std::size_t count,
                      std::uint64_t /*offset*/, unsigned status, int* /*error*/) {
  *static_cast<std::uint64_t*>(wire_bytes) +=
      kReplyChunkHeaderBytes + sizeof(std::uint64_t) +
      (status == LIBNBD_READ_DATA ? count : sizeof(std::uint32_t));
  return 0;
}

int collect_status(void* words, const char* context, std::uint64_t /*offset*/,
                   std::uint32_t* entries, std::size_t count, int* /*error*/) {
  if (std::string_view(context) != LIBNBD_CONTEXT_BASE_ALLOCATION) return 0;
  static_cast<std::vector<std::uint32_t>*>(words)->assign(entries, entries + count);
  return 0;
}

}  // namespace

Result<Link> Link::connect(const std::string& uri, const std::optional<std::string>& export_name,
                           Timeout timeout) {
  Result<NbdHandle> handle = create_handle();
  if (!handle) return failure_of(handle);
  Link link(std::move(*handle));
  link.timeout_ = timeout;
  VARVE_TRY(connect_handle(link.handle_, uri, timeout));
  VARVE_TRY(link.open(export_name));
  return link;
}

Result<Link> Link::adopt(const Descriptor& connected_socket, const std::string& export_name) {
  Result<NbdHandle> handle = create_handle();
  if (!handle) return failure_of(handle);
  Link link(std::move(*handle));
  VARVE_TRY(adopt_socket(link.handle_.get(), connected_socket));
  VARVE_TRY(link.open(export_name));
  return link;
}

Result<> Link::open(const std::optional<std::string>& export_name) {
  nbd_handle* handle = handle_.get();
  // A server of the old style has one export, and no negotiation.
  if (nbd_aio_is_ready(handle) == 1) return {};
  if ((export_name && nbd_set_export_name(handle, export_name->c_str()) != 0) ||
      nbd_set_full_info(handle, true) != 0 ||
      nbd_add_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION) != 0) {
    return fail(Errc::invalid, "cannot ask for the export: {}", libnbd_reason());
  }
  const Result<int> refusal = enter_export(handle, timeout_);
  VARVE_TRY(refusal);
  if (*refusal == 0) return {};
  if (*refusal == ENOENT) {
    return fail(Errc::not_found, "the NBD server has no such export; 'nbdinfo --list' shows them");
  }
  if (*refusal != ENOTSUP) return request_failure(*refusal);
  return fail(Errc::not_permitted, "the server does not allow this client to use the export");
}

std::string Link::export_name() const {
  return take_text(nbd_get_canonical_export_name(handle_.get()))
      .value_or(export_name_of(handle_.get()));
}

std::uint64_t Link::size() const {
  return static_cast<std::uint64_t>(std::max<std::int64_t>(nbd_get_size(handle_.get()), 0));
}

std::uint64_t Link::alignment() const {
  const std::int64_t least = nbd_get_block_size(handle_.get(), LIBNBD_SIZE_MINIMUM);
  return least > 0 ? static_cast<std::uint64_t>(least) : 1;
}

std::uint64_t Link::max_request_bytes() const {
  const std::int64_t most = nbd_get_block_size(handle_.get(), LIBNBD_SIZE_MAXIMUM);
  return most > 0 ? static_cast<std::uint64_t>(most) : wire::kMaxPayloadBytes;
}

Result<Link::Ticket> Link::started(std::int64_t cookie, std::size_t bytes) {
  if (cookie < 0) return failure_of(wait(Ticket{cookie}));
  *wire_bytes_ += wire::kRequestBytes + bytes;
  return Ticket{cookie};
}

Result<Link::Ticket> Link::start_read(std::uint64_t offset, MutableBytes into) {
  if (!handle_) return connection_lost();
  const nbd_chunk_callback count{.callback = count_reply_chunk, .user_data = wire_bytes_.get()};
  return started(
      nbd_aio_pread_structured(handle_.get(), into.data(), into.size(), offset, count, {}, 0), 0);
}

Result<Link::Ticket> Link::start_write(std::uint64_t offset, Bytes data) {
  if (!handle_) return connection_lost();
  return started(nbd_aio_pwrite(handle_.get(), data.data(), data.size(), offset, {}, 0),
                 data.size() + kSimpleReplyBytes);
}

Result<Link::Ticket> Link::start_zero(Range range) {
  if (!handle_) return connection_lost();
  return started(nbd_aio_zero(handle_.get(), range.length, range.offset, {}, 0), kSimpleReplyBytes);
}

Result<> Link::wait(Result<Ticket> ticket) {
  if (!ticket) return failure_of(ticket);
  if (!handle_) return connection_lost();
  const Result<int> number = await_request(handle_.get(), raw(*ticket), timeout_);
  if (!number) abandon();
  VARVE_TRY(number);
  return *number == 0 ? Result<>() : request_failure(*number);
}

Result<> Link::flush() {
  if (!handle_) return connection_lost();
  if (nbd_can_flush(handle_.get()) != 1) return {};
  return wait(started(nbd_aio_flush(handle_.get(), {}, 0), kSimpleReplyBytes));
}

Result<Link::DataMap> Link::map(Range range) {
  if (!handle_) return connection_lost();
  if (nbd_can_meta_context(handle_.get(), LIBNBD_CONTEXT_BASE_ALLOCATION) != 1) {
    return DataMap{{range}, range.end()};
  }
  std::vector<std::uint32_t> words;
  const nbd_extent_callback collect{.callback = collect_status, .user_data = &words};
  VARVE_TRY(wait(started(nbd_aio_block_status(handle_.get(), std::min(range.length, kGiB),
                                              range.offset, collect, {}, 0),
                         kReplyChunkHeaderBytes + sizeof(std::uint32_t))));
  *wire_bytes_ += words.size() * sizeof(std::uint32_t);
  DataMap map{.end = range.offset};
  for (std::size_t i = 0; i + 1 < words.size() && map.end < range.end(); i += 2) {
    const Range extent{map.end, std::min<std::uint64_t>(words[i], range.end() - map.end)};
    // A hole alone need not read as zeroes: a backing file may show through.
    if ((words[i + 1] & LIBNBD_STATE_ZERO) == 0 && extent.length > 0) map.data.push_back(extent);
    map.end = extent.end();
  }
  if (map.end > range.offset) return map;
  return fail(Errc::corrupt, "the server's map of holes is empty, which NBD does not allow");
}

}  // namespace varve
