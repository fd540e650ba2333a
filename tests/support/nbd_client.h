// One libnbd connection, used synchronously. Data travels in strings.
#pragma once

#include <libnbd.h>

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

namespace varve::test {

struct StatusExtent {
  std::uint64_t offset = 0;
  std::uint64_t length = 0;
  std::uint32_t flags = 0;

  bool operator==(const StatusExtent&) const = default;
};

/// Calls named try_ return 0 or an errno value. The others throw libnbd's message. libnbd's own
/// checks are off, so a request that it would refuse reaches the server. Flags are
/// LIBNBD_CMD_FLAG_.
class NbdClient {
 public:
  /// Connects, and selects the metadata context for map().
  explicit NbdClient(const std::string& uri, const std::string& context = "base:allocation");

  [[nodiscard]] std::uint64_t size() const;
  /// Long reads and writes are sent as several requests.
  [[nodiscard]] std::string read(std::uint64_t offset, std::size_t length);
  [[nodiscard]] std::string read_all() { return read(0, size()); }
  void write(std::uint64_t offset, std::string_view data, std::uint32_t flags = 0);
  void trim(std::uint64_t offset, std::uint64_t length);
  void zero(std::uint64_t offset, std::uint64_t length, std::uint32_t flags = 0);
  void flush();
  /// The status of the whole export, with neighbours that are alike joined.
  [[nodiscard]] std::vector<StatusExtent> map();

  [[nodiscard]] int try_read(std::uint64_t offset, std::size_t length);
  [[nodiscard]] int try_write(std::uint64_t offset, std::string_view data, std::uint32_t flags = 0);
  [[nodiscard]] int try_flush();

  /// For all else that libnbd offers.
  [[nodiscard]] nbd_handle* handle() const { return handle_.get(); }

 private:
  std::unique_ptr<nbd_handle, void (*)(nbd_handle*)> handle_;
};

}  // namespace varve::test
