#include "tests/support/nbd_client.h"

#include <algorithm>
#include <cerrno>
#include <stdexcept>

namespace varve::test {
namespace {

constexpr std::size_t kRequestBytes = std::size_t{8} << 20U;
constexpr std::uint64_t kStatusRequestBytes = std::uint64_t{1} << 31U;

void require_nbd(bool succeeded) {
  if (!succeeded) throw std::runtime_error(nbd_get_error());
}

int errno_of(int result) {
  if (result == 0) return 0;
  return nbd_get_errno() != 0 ? nbd_get_errno() : ENOTCONN;
}

// NOLINTNEXTLINE(readability-non-const-parameter): libnbd fixes the signature.
int append_extents(void* list, const char* /*context*/, std::uint64_t offset, std::uint32_t* words,
                   std::size_t count, int* /*error*/) {
  auto& extents = *static_cast<std::vector<StatusExtent>*>(list);
  for (std::size_t at = 0; at + 1 < count; at += 2) {
    const StatusExtent next{offset, words[at], words[at + 1]};
    if (!extents.empty() && extents.back().flags == next.flags) {
      extents.back().length += next.length;
    } else {
      extents.push_back(next);
    }
    offset += next.length;
  }
  return 0;
}

}  // namespace

NbdClient::NbdClient(const std::string& uri, const std::string& context)
    : handle_(nbd_create(), nbd_close) {
  require_nbd(handle_ != nullptr);
  require_nbd(nbd_set_strict_mode(handle(), 0) == 0);
  require_nbd(nbd_add_meta_context(handle(), context.c_str()) == 0);
  require_nbd(nbd_set_uri_allow_local_file(handle(), true) == 0);
  require_nbd(nbd_connect_uri(handle(), uri.c_str()) == 0);
}

std::uint64_t NbdClient::size() const {
  const std::int64_t bytes = nbd_get_size(handle());
  require_nbd(bytes >= 0);
  return static_cast<std::uint64_t>(bytes);
}

std::string NbdClient::read(std::uint64_t offset, std::size_t length) {
  std::string data(length, '\0');
  for (std::size_t at = 0; at < length; at += kRequestBytes) {
    const std::size_t part = std::min(kRequestBytes, length - at);
    require_nbd(nbd_pread(handle(), &data[at], part, offset + at, 0) == 0);
  }
  return data;
}

void NbdClient::write(std::uint64_t offset, std::string_view data, std::uint32_t flags) {
  require_nbd(try_write(offset, data, flags) == 0);
}

void NbdClient::trim(std::uint64_t offset, std::uint64_t length) {
  require_nbd(nbd_trim(handle(), length, offset, 0) == 0);
}

void NbdClient::zero(std::uint64_t offset, std::uint64_t length, std::uint32_t flags) {
  require_nbd(nbd_zero(handle(), length, offset, flags) == 0);
}

void NbdClient::flush() { require_nbd(try_flush() == 0); }

std::vector<StatusExtent> NbdClient::map() {
  std::vector<StatusExtent> extents;
  const nbd_extent_callback callback{.callback = append_extents, .user_data = &extents};
  for (std::uint64_t done = 0; done < size();) {
    const std::uint64_t length = std::min(kStatusRequestBytes, size() - done);
    require_nbd(nbd_block_status(handle(), length, done, callback, 0) == 0);
    const std::uint64_t end = extents.empty() ? 0 : extents.back().offset + extents.back().length;
    if (end <= done) throw std::runtime_error("a block status reply covered nothing");
    done = end;
  }
  return extents;
}

int NbdClient::try_read(std::uint64_t offset, std::size_t length) {
  std::string data(length, '\0');
  return errno_of(nbd_pread(handle(), data.data(), length, offset, 0));
}

int NbdClient::try_write(std::uint64_t offset, std::string_view data, std::uint32_t flags) {
  for (std::size_t at = 0; at < data.size(); at += kRequestBytes) {
    const std::string_view part = data.substr(at, kRequestBytes);
    const int error = errno_of(nbd_pwrite(handle(), part.data(), part.size(), offset + at, flags));
    if (error != 0) return error;
  }
  return 0;
}

int NbdClient::try_flush() { return errno_of(nbd_flush(handle(), 0)); }

}  // namespace varve::test
