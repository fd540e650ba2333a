// Where an export writes: a file, a block device, a pipe or an NBD server. Every call blocks.
#pragma once

#include <memory>
#include <string>

#include "iouring/result.h"
#include "nbd/client/link.h"
#include "store/api/options.h"
#include "store/format/geometry.h"

namespace varve {

class ImageSink {
 public:
  ImageSink() = default;
  ImageSink(const ImageSink&) = delete;
  ImageSink& operator=(const ImageSink&) = delete;
  /// Unless finish() has succeeded, a file is left as it was, or missing.
  virtual ~ImageSink() = default;

  /// Ranges must start at multiples of this.
  [[nodiscard]] virtual std::uint64_t grain() const { return kBlockBytes; }
  /// True if the destination keeps what was put even when finish() is never called.
  [[nodiscard]] virtual bool writes_in_place() const { return true; }
  /// The descriptor of an empty regular file, for another writer than put(); otherwise -1.
  [[nodiscard]] virtual int empty_file() const { return -1; }
  /// The ranges tile the image, in order. `data` is empty for a hole.
  [[nodiscard]] virtual Result<> put(Range range, Bytes data) = 0;
  /// Makes the image durable.
  [[nodiscard]] virtual Result<> finish() = 0;
};

using OpenedSink = Result<std::unique_ptr<ImageSink>>;

/// True for `-`, and for any other way to name standard output.
[[nodiscard]] bool is_standard_output(const std::string& path);

/// Whether a regular file that cannot be replaced is overwritten.
enum class InPlace : std::uint8_t { allowed, refused };

/// Without `force`, both fail with Errc::exists where data could be lost.
[[nodiscard]] OpenedSink open_file_sink(const std::string& path, std::uint64_t size_bytes,
                                        bool force, const EventSink& report,
                                        InPlace in_place = InPlace::allowed);
[[nodiscard]] OpenedSink open_nbd_sink(const std::string& uri, std::uint64_t size_bytes,
                                       bool force);
/// For a destination that is known to read as zeroes.
[[nodiscard]] std::unique_ptr<ImageSink> blank_nbd_sink(Link link);
/// Only for a regular file that is new or can be replaced. Otherwise like open_file_sink().
[[nodiscard]] OpenedSink open_qcow2_sink(const std::string& path, std::uint64_t size_bytes,
                                         bool force, const EventSink& report);

}  // namespace varve
