// A file or a block device that is about to be written over, as a new store or a new mirror.
//
// Lock it, vet it, make room, and only then clear it: nothing is lost until the last step. Unless
// keep() is called, a file that was made is removed again, and one that was there gets its old
// length back.
#pragma once

#include <memory>
#include <string>

#include "iouring/file_device.h"

namespace varve {

/// A file made in /dev by a typing mistake would fill the memory and vanish at the next boot.
[[nodiscard]] Result<> check_is_no_missing_device(const std::string& path);
[[nodiscard]] Result<> check_is_under_no_loop_device(const std::string& path);
/// Looks only at the first superblock, and takes no lock. False also if that cannot be read.
[[nodiscard]] bool holds_store(const std::string& path);

class Target {
 public:
  /// Makes a missing file. Errc::busy means that waiting may help.
  [[nodiscard]] static Result<std::unique_ptr<Target>> lock(Ring& ring, const std::string& path,
                                                            bool direct);
  Target(Ring& ring, std::string path, std::unique_ptr<FileDevice> device, Descriptor file);
  Target(const Target&) = delete;
  Target& operator=(const Target&) = delete;
  ~Target();

  /// Fails with Errc::exists if it holds a store, a signature that libblkid knows or, being a file,
  /// any byte but zero. The message ends with `advice`.
  Task<Result<>> check_is_blank(std::string advice);
  Task<Result<>> make_room(std::uint64_t size_bytes);
  /// From here on the old contents are gone. With `wipe` a file becomes one hole of `size_bytes`,
  /// and a device loses its signatures. The first `size_bytes` of a device are discarded.
  Task<Result<>> clear(bool wipe, std::uint64_t size_bytes);

  /// Only until release().
  [[nodiscard]] FileDevice& device() const { return *device_; }
  [[nodiscard]] std::unique_ptr<FileDevice> release() { return std::move(device_); }
  void keep() { kept_ = true; }

 private:
  [[nodiscard]] Result<std::string> foreign_contents() const;
  [[nodiscard]] Result<> erase(std::uint64_t size_bytes) const;

  Ring& ring_;
  std::string path_;
  std::unique_ptr<FileDevice> device_;
  Descriptor file_;
  std::uint64_t old_size_;
  bool is_file_;
  bool was_created_;
  bool grown_ = false;
  bool cleared_ = false;
  bool kept_ = false;
};

}  // namespace varve
