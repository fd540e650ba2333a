#include "nbd/server/host/target.h"

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>

#include "iouring/file_lock.h"
#include "nbd/protocol/local/identity.h"
#include "nbd/server/host/contents.h"
#include "store/format/superblock.h"
#include "store/store.h"

namespace varve {

Result<> check_is_no_missing_device(const std::string& path) {
  const bool among_devices = path.starts_with("/dev/") && !path.starts_with("/dev/shm/");
  if (!among_devices || ::access(path.c_str(), F_OK) == 0) return {};
  return fail(Errc::not_found, "there is no device {}; 'lsblk' lists them", quote_path(path));
}

Result<> check_is_under_no_loop_device(const std::string& path) {
  const std::string loop = loop_device_on(path);
  if (loop.empty()) return {};
  return fail(Errc::not_permitted, "{} is in use as {}; unmount and detach that first",
              quote_path(path), loop);
}

bool holds_store(const std::string& path) {
  const Result<LockedFile> target = open_unlocked(path);
  const Buffer head = Buffer::zeroed(kBlockBytes);
  return target && ::pread(target->file.get(), head.bytes().data(), head.size(), 0) > 0 &&
         has_superblock_magic(head.bytes());
}

Result<std::unique_ptr<Target>> Target::lock(Ring& ring, const std::string& path, bool direct) {
  VARVE_TRY(check_is_no_missing_device(path));
  Result<std::unique_ptr<FileDevice>> device =
      FileDevice::open(ring, path, {.direct = direct, .create = true});
  if (!device && device.error().code == Errc::not_found) {
    return fail(Errc::not_found, "{}; make its folder first", device.error().message);
  }
  if (!device) return failure_of(device);
  VARVE_TRY(check_is_under_no_loop_device(path));
  Descriptor file(::fcntl((*device)->descriptor(), F_DUPFD_CLOEXEC, 0));
  auto target = std::make_unique<Target>(ring, path, std::move(*device), std::move(file));
  VARVE_TRY(target->device().check_sector_size());
  return target;
}

Target::Target(Ring& ring, std::string path, std::unique_ptr<FileDevice> device, Descriptor file)
    : ring_(ring),
      path_(std::move(path)),
      device_(std::move(device)),
      file_(std::move(file)),
      old_size_(device_->size()),
      is_file_(!device_->is_block_device()),
      was_created_(device_->was_created()) {}

Target::~Target() {
  if (kept_ || !is_file_) return;
  if (was_created_ && identity_of(path_) == identity_of(file_.get())) {
    ::unlink(path_.c_str());
  } else if (cleared_) {
    std::ignore = erase(old_size_);
  } else if (grown_) {
    std::ignore = ::ftruncate(file_.get(), static_cast<off_t>(old_size_));
  }
}

Result<std::string> Target::foreign_contents() const {
  if (old_size_ == 0) return "";
  Result<std::string> signature = find_signature(path_);
  if (!is_file_ || !signature || !signature->empty()) return signature;
  const Result<bool> has_data = has_nonzero_byte(path_);
  VARVE_TRY(has_data);
  return *has_data ? "data" : "";
}

Task<Result<>> Target::check_is_blank(std::string advice) {
  const Result<bool> has_store = co_await Store::is_present(*device_);
  VARVE_CO_TRY(has_store);
  Result<std::string> contents;
  std::function<void()> look = [this, &contents, is_store = *has_store] {
    contents = is_store ? find_leading_signature(path_) : foreign_contents();
    if (is_store && contents.value_or("").empty()) contents = "a Varve store";
  };
  co_await ring_.offload(std::move(look));
  VARVE_CO_TRY(contents);
  if (contents->empty()) co_return Result<>();
  co_return fail(Errc::exists, "{} already holds {}; {}", quote_path(path_), *contents, advice);
}

Task<Result<>> Target::make_room(std::uint64_t size_bytes) {
  grown_ = size_bytes > old_size_;
  return device_->grow(size_bytes);
}

Result<> Target::erase(std::uint64_t size_bytes) const {
  if (!is_file_) return wipe_signatures(path_);
  if (::ftruncate(file_.get(), 0) != 0) return system_failure(errno, "empty", path_);
  disable_copy_on_write(file_.get());
  if (::ftruncate(file_.get(), static_cast<off_t>(size_bytes)) != 0) {
    return system_failure(errno, "empty", path_);
  }
  return {};
}

Task<Result<>> Target::clear(bool wipe, std::uint64_t size_bytes) {
  cleared_ = true;
  Result<> erased;
  const std::uint64_t length = wipe ? size_bytes : device_->size();
  std::function<void()> work = [this, &erased, length] { erased = erase(length); };
  // A blank file loses nothing by this, and only an empty one can leave copy-on-write.
  if (wipe || device_->traits().copies_on_write) co_await ring_.offload(std::move(work));
  VARVE_CO_TRY(erased);
  // A disk that fails to discard can still hold a store.
  if (!is_file_) std::ignore = co_await device_->discard(0, size_bytes / kMiB * kMiB);
  co_return co_await device_->grow(size_bytes);  // So that it notices the new length.
}

}  // namespace varve
