// The bytes of a file, a block device or a pipe.
#pragma once

#include "nbd/image/source.h"

namespace varve {

class FileSource final : public ImageSource {
 public:
  /// `-` is standard input.
  [[nodiscard]] Result<> open(const std::string& path);
  /// What recognize_format() needs. A pipe has no tail.
  [[nodiscard]] Bytes head() const { return head_; }
  [[nodiscard]] Bytes tail() const { return tail_; }

  [[nodiscard]] std::optional<std::uint64_t> size() const override { return size_; }
  [[nodiscard]] Result<std::optional<PlainBlock>> next() override;

 private:
  /// Stops short only at the end. A pipe ignores `offset`.
  [[nodiscard]] Result<std::size_t> read(std::uint64_t offset, MutableBytes into);
  [[nodiscard]] Range hole_at(std::uint64_t offset) const;

  std::string path_;
  Descriptor file_;
  std::optional<std::uint64_t> size_;
  Blob head_;
  Blob tail_;
  std::uint64_t position_ = 0;
};

}  // namespace varve
