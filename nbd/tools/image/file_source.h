// The bytes of a file, a block device or a pipe.
#pragma once

#include "nbd/tools/image/source.h"

namespace varve {

class FileSource final : public ImageSource {
 public:
  /// `-` is standard input.
  [[nodiscard]] Result<> open(const std::string& path);
  /// What recognize_format() and check_raw_length() need. A pipe has its tail only at its end.
  [[nodiscard]] Bytes head() const { return head_; }
  [[nodiscard]] Bytes tail() const { return tail_; }

  [[nodiscard]] std::optional<std::uint64_t> size() const override { return size_; }
  [[nodiscard]] Result<std::optional<PlainBlock>> next() override;

  /// Stops short only at the end. A pipe ignores `offset`.
  [[nodiscard]] Result<std::size_t> read(std::uint64_t offset, MutableBytes into);
  /// Fails if the file is a raw image that is cut short. With a pipe, next() fails at its end.
  [[nodiscard]] Result<> demand_whole_image();

  /// For messages.
  [[nodiscard]] std::string name() const {
    return path_ == "-" ? "standard input" : quote_path(path_);
  }

 private:
  [[nodiscard]] Result<> check_is_whole(std::uint64_t size_bytes) const;
  void extend_tail(Bytes data);
  [[nodiscard]] Range hole_at(std::uint64_t offset) const;

  std::string path_;
  Descriptor file_;
  std::optional<std::uint64_t> size_;
  Blob head_;
  Blob tail_;
  std::uint64_t position_ = 0;
  bool must_be_whole_ = false;
};

}  // namespace varve
