// A folder for one test's files, and plain access to them.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace varve::test {

/// Lies under $VARVE_TEST_DIR, or else /var/tmp, which unlike /tmp is a disk that has O_DIRECT. Its
/// path is short enough to hold Unix sockets. It is removed with all it holds.
class ScratchDir {
 public:
  ScratchDir();
  ScratchDir(const ScratchDir&) = delete;
  ScratchDir& operator=(const ScratchDir&) = delete;
  ~ScratchDir();

  [[nodiscard]] const std::string& path() const { return path_; }
  [[nodiscard]] std::string path(std::string_view name) const;

 private:
  std::string path_;
};

[[nodiscard]] std::string read_file(const std::string& path);
void write_file(const std::string& path, std::string_view contents);
void make_sparse_file(const std::string& path, std::uint64_t size_bytes);
[[nodiscard]] bool file_exists(const std::string& path);
/// What the file takes on the host, which for a sparse one is less than its size.
[[nodiscard]] std::uint64_t allocated_bytes(const std::string& path);
/// The absolute path of a file in the repository.
[[nodiscard]] std::string source_path(std::string_view relative);

}  // namespace varve::test
