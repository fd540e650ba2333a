#include "nbd/tools/image/image_files.h"

#include <spawn.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <filesystem>
#include <nlohmann/json.hpp>

#include "nbd/tools/image/allocation_tables.h"
#include "nbd/tools/image/file_source.h"
#include "nbd/tools/image/formats.h"

namespace varve {
namespace {

using Json = nlohmann::json;

Result<> check_has_bytes(const std::string& path, std::uint64_t needed_bytes) {
  FileSource file;
  VARVE_TRY(file.open(path));
  if (file.size() >= needed_bytes) return {};
  return fail(Errc::invalid, "{} is cut short: it has {} bytes, and the image needs at least {}",
              quote_path(path), file.size().value_or(0), needed_bytes);
}

Result<> check_tables(const std::string& path, const std::string& data_file) {
  FileSource file;
  VARVE_TRY(file.open(path));
  const Result<NeededLengths> needed =
      find_needed_lengths(file.size().value_or(0), [&](std::uint64_t offset, MutableBytes into) {
        return file.read(offset, into).map([](std::size_t /*count*/) {});
      });
  if (!needed) {
    return fail(needed.error().code, "{} cannot be read: {}", quote_path(path),
                needed.error().message);
  }
  VARVE_TRY(check_has_bytes(path, needed->image_bytes));
  return data_file.empty() ? Result<>() : check_has_bytes(data_file, needed->data_file_bytes);
}

/// The image, and then each of its backing images.
Result<Json> list_backing_chain(const std::string& path, std::string_view driver) {
  std::error_code error;
  std::array<std::string, 6> words{"qemu-img",
                                   "info",
                                   "--backing-chain",
                                   "--output=json",
                                   fmt::format("--format={}", driver),
                                   std::filesystem::absolute(path, error)};
  std::array<char*, words.size() + 1> argv{};
  std::ranges::transform(words, argv.begin(), [](std::string& word) { return word.data(); });
  const Descriptor output(::memfd_create("qemu-img", MFD_CLOEXEC));
  if (!output) return system_failure(errno, "start qemu-img");
  posix_spawn_file_actions_t actions;
  ::posix_spawn_file_actions_init(&actions);
  ::posix_spawn_file_actions_adddup2(&actions, output.get(), STDOUT_FILENO);
  pid_t pid = 0;
  const int refusal = ::posix_spawnp(&pid, argv.front(), &actions, nullptr, argv.data(), environ);
  ::posix_spawn_file_actions_destroy(&actions);
  if (refusal != 0) return system_failure(refusal, "start qemu-img");
  ::waitpid(pid, nullptr, 0);

  std::string text(static_cast<std::size_t>(::lseek(output.get(), 0, SEEK_END)), '\0');
  std::ignore = ::pread(output.get(), text.data(), text.size(), 0);
  Json chain = Json::parse(text, nullptr, /*allow_exceptions=*/false);
  if (chain.is_array()) return chain;
  return fail(Errc::io, "qemu-img cannot list the files that {} names", quote_path(path));
}

/// qemu also takes URIs, and descriptions in JSON.
bool is_local_file(const std::string& name) { return ::access(name.c_str(), F_OK) == 0; }

Result<> check_chain_member(const Json& image) {
  const std::string path = image.value("filename", "");
  if (!is_local_file(path)) return {};
  if (image.value("format", "") == "raw") {
    FileSource file;
    VARVE_TRY(file.open(path));
    return check_raw_length(quote_path(path), file.size().value_or(0), file.head(), file.tail());
  }
  const Json details = image.value("format-specific", Json::object()).value("data", Json::object());
  const std::string data_file = details.value("data-file", "");
  VARVE_TRY(check_tables(path, is_local_file(data_file) ? data_file : ""));
  for (const Json& extent : details.value("extents", Json::array())) {
    const std::string name = extent.value("filename", "");
    if (!is_local_file(name)) continue;
    VARVE_TRY(extent.contains("cluster-size")
                  ? check_image_file(name)
                  : check_has_bytes(name, extent.value("virtual-size", 0UL)));
  }
  return {};
}

}  // namespace

Result<> check_image_file(const std::string& path) { return check_tables(path, ""); }

Result<> check_named_files(const std::string& path, std::string_view driver,
                           const EventSink& report) try {
  const Result<Json> chain = list_backing_chain(path, driver);
  VARVE_TRY(chain);
  std::uint64_t size_above = 0;
  for (const Json& image : *chain) {
    VARVE_TRY(check_chain_member(image));
    const std::uint64_t size = image.value("virtual-size", 0UL);
    // An image that was grown after it was made looks the same, so this cannot be refused.
    if (image.value("format", "") == "raw" && size < size_above) {
      report(Severity::warning,
             fmt::format("the backing file {} has only {} of the image's {} bytes; the rest of it "
                         "is taken as zeroes",
                         quote_path(image.value("filename", "")), size, size_above));
    }
    size_above = size;
  }
  return {};
} catch (const Json::exception&) {
  return fail(Errc::io, "cannot understand what qemu-img says about {}", quote_path(path));
}

}  // namespace varve
