// Where an import reads: a file, a block device, a pipe or an NBD server. Every call blocks.
#pragma once

#include <memory>
#include <string>

#include "nbd/client/chunk_streams.h"
#include "store/api/options.h"

namespace varve {

class ImageSource {
 public:
  ImageSource() = default;
  ImageSource(const ImageSource&) = delete;
  ImageSource& operator=(const ImageSource&) = delete;
  virtual ~ImageSource() = default;

  /// Nothing for a pipe.
  [[nodiscard]] virtual std::optional<std::uint64_t> size() const = 0;
  /// Tiles the image from its start, and then gives nothing.
  [[nodiscard]] virtual Result<std::optional<PlainBlock>> next() = 0;
};

struct SourceOptions {
  /// Take the bytes as they are, whatever they look like.
  bool is_raw = false;
  /// Let a disk image draw on the other files that it names.
  bool allows_backing = false;
  EventSink report;
};

/// Adds to a refusal that --raw overrides it.
[[nodiscard]] Error with_raw_hint(Error refusal);

/// `place` is a path, an NBD URI, or `-` for standard input. A disk image is read through qemu-nbd
/// or refused, and so is whatever is cut short or is no disk image.
[[nodiscard]] Result<std::unique_ptr<ImageSource>> open_source(const std::string& place,
                                                               const SourceOptions& options);

}  // namespace varve
