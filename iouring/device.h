// The one seam under the store: a file, a raw device or a simulated disk.
//
// Any number of calls may be in flight, and they may take effect in any order.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "iouring/buffer.h"
#include "iouring/fingerprint.h"
#include "iouring/result.h"
#include "iouring/task.h"

namespace varve {

struct DeviceTraits {
  /// discard() gives space back to something.
  bool discards = false;
  /// The host may put each write in a new place, so writing a range early prepares nothing.
  bool copies_on_write = false;
  /// reserve() has turned out to do nothing, so only writing allocates.
  bool ignores_reserve = false;
  /// What the disk says that it writes as one. Zero if it is not known.
  std::uint32_t physical_sector_bytes = 0;
};

/// Space of a device's host that is kept from all writers until it is released.
class SpareSpace {
 public:
  SpareSpace() = default;
  SpareSpace(const SpareSpace&) = delete;
  SpareSpace& operator=(const SpareSpace&) = delete;
  virtual ~SpareSpace() = default;

  [[nodiscard]] virtual std::uint64_t bytes() const = 0;
  /// Stops short if the host has no more.
  virtual Task<> grow_to(std::uint64_t bytes) = 0;
  /// Releases at least this much, or all.
  virtual Task<> release(std::uint64_t bytes) = 0;
};

/// A failed sync may have lost writes for good, so it never counts as a mere lack of space.
[[nodiscard]] inline Failure sync_failure(const Error& cause) {
  return Failure(Error{cause.code == Errc::no_space ? Errc::io : cause.code, cause.message});
}

class Device {
 public:
  Device() = default;
  Device(const Device&) = delete;
  Device& operator=(const Device&) = delete;
  virtual ~Device() = default;

  /// What finds this device again, such as an absolute path.
  [[nodiscard]] virtual const std::string& name() const = 0;
  /// name(), or the name that the device has got since it was opened.
  [[nodiscard]] virtual std::string current_name() const { return name(); }
  /// True if `other` leads to this very device.
  [[nodiscard]] virtual bool is_named(const std::string& other) const { return other == name(); }
  [[nodiscard]] virtual Fingerprint fingerprint() const { return {}; }
  /// Fails if the device has been deleted or cut short, although calls to it may still succeed.
  /// Cheap enough for every flush.
  [[nodiscard]] virtual Result<> check_exists() const { return {}; }

  [[nodiscard]] virtual std::uint64_t size() const = 0;
  /// What the offset, the length and the memory of a read must be multiples of: at most 4096.
  /// Every other call is made in multiples of 4096.
  [[nodiscard]] virtual std::uint32_t read_alignment() const = 0;
  /// True if a host allocates space on first use, so that reserve() matters.
  [[nodiscard]] virtual bool is_thin() const = 0;
  [[nodiscard]] virtual DeviceTraits traits() const { return {.discards = is_thin()}; }
  /// Null unless the host may refuse writes to a reserved range. It may first appear in reserve().
  [[nodiscard]] virtual SpareSpace* spare() const { return nullptr; }

  /// What the host has left for a thin device, where that is known.
  [[nodiscard]] virtual std::optional<std::uint64_t> host_free_bytes() const { return {}; }

  /// Both return how many bytes they moved. That may be fewer than asked for, by a multiple of
  /// the alignment, and is 0 only past the end. A write that fails with Errc::no_space has harmed
  /// nothing outside its range, and may be made again.
  virtual Task<Result<std::size_t>> read(std::uint64_t offset, MutableBytes into) = 0;
  virtual Task<Result<std::size_t>> write(std::uint64_t offset, Bytes from) = 0;

  /// A write whose bytes are durable when it returns. It need not cover any other write, so a
  /// device may do it in fewer steps than write() and sync(), which is the default.
  virtual Task<Result<std::size_t>> write_through(std::uint64_t offset, Bytes from);

  /// Makes durable every write, and every growth, that completed before this call. Fails only as
  /// sync_failure() does.
  virtual Task<Result<>> sync() = 0;

  /// Allocates host space for the range, where that is possible. Changes no contents. Fails with
  /// Errc::no_space when the host is full.
  virtual Task<Result<>> reserve(std::uint64_t offset, std::uint64_t length) = 0;
  /// Gives the range back to the host, where that is possible. Its contents become undefined.
  virtual Task<Result<>> discard(std::uint64_t offset, std::uint64_t length) = 0;
  /// Makes size() at least `size`: extends a file, or notices that a raw device has grown.
  virtual Task<Result<>> grow(std::uint64_t size) = 0;

  /// Holds an object for as long as the device is open.
  void keep(std::shared_ptr<void> object) { kept_ = std::move(object); }

 private:
  std::shared_ptr<void> kept_;
};

}  // namespace varve
