#include "tests/support/scratch_dir.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <array>
#include <cstdlib>
#include <filesystem>
#include <fstream>

#include "tests/support/descriptor.h"

namespace varve::test {

ScratchDir::ScratchDir() {
  const char* parent = ::secure_getenv("VARVE_TEST_DIR");
  path_ = fmt::format("{}/varve-XXXXXX", parent != nullptr ? parent : "/var/tmp");
  if (::mkdtemp(path_.data()) == nullptr) checked(-1, path_.c_str());
}

ScratchDir::~ScratchDir() {
  std::error_code ignored;
  std::filesystem::remove_all(path_, ignored);
}

std::string ScratchDir::path(std::string_view name) const {
  return fmt::format("{}/{}", path_, name);
}

std::string read_file(const std::string& path) {
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC), path);
  std::string contents;
  std::array<char, 65536> block{};
  while (const ssize_t got = checked(::read(file.get(), block.data(), block.size()), "read")) {
    contents.append(block.data(), static_cast<std::size_t>(got));
  }
  return contents;
}

void write_file(const std::string& path, std::string_view contents) {
  std::ofstream file(path, std::ios::binary);
  if (!(file << contents << std::flush)) checked(-1, path.c_str());
}

void make_sparse_file(const std::string& path, std::uint64_t size_bytes) {
  write_file(path, "");
  std::filesystem::resize_file(path, size_bytes);
}

bool file_exists(const std::string& path) { return std::filesystem::exists(path); }

std::uint64_t allocated_bytes(const std::string& path) {
  struct stat status{};
  checked(::stat(path.c_str(), &status), path.c_str());
  return static_cast<std::uint64_t>(status.st_blocks) * S_BLKSIZE;
}

std::string source_path(std::string_view relative) {
  return fmt::format("{}/{}", VARVE_SOURCE_DIR, relative);
}

}  // namespace varve::test
