#include "nbd/tools/image/file_source.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>

#include "nbd/tools/image/formats.h"
#include "nbd/tools/process/interruption.h"

namespace varve {

Result<> FileSource::open(const std::string& path) {
  path_ = path;
  file_ = Descriptor(path == "-" ? ::fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                                 : ::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  struct stat status{};
  if (!file_ || ::fstat(file_.get(), &status) != 0) return system_failure(errno, "open", path);
  if (::isatty(file_.get()) == 1) {
    return fail(Errc::invalid, "{} is a terminal; pipe an image in, or name one", quote_path(path));
  }
  // Standard input that someone has read from goes on from there, like a pipe.
  if ((S_ISREG(status.st_mode) || S_ISBLK(status.st_mode)) &&
      ::lseek(file_.get(), 0, SEEK_CUR) == 0) {
    const off_t end = ::lseek(file_.get(), 0, SEEK_END);
    if (end < 0) return system_failure(errno, "measure", path);
    size_ = static_cast<std::uint64_t>(end);
    tail_.resize(std::min(*size_, kFormatTailBytes));
    VARVE_TRY(read(*size_ - tail_.size(), tail_));
  }
  head_.resize(kRawHeadBytes);
  return read(0, head_).map([this](std::size_t length) { head_.resize(length); });
}

Result<std::size_t> FileSource::read(std::uint64_t offset, MutableBytes into) {
  std::size_t done = 0;
  while (done < into.size()) {
    if (!size_) VARVE_TRY(wait_until_ready(file_.get(), POLLIN));
    const MutableBytes rest = into.subspan(done);
    const ssize_t count =
        size_ ? ::pread(file_.get(), rest.data(), rest.size(), static_cast<off_t>(offset + done))
              : ::read(file_.get(), rest.data(), rest.size());
    if (count == 0) break;
    if (count > 0) {
      done += static_cast<std::size_t>(count);
    } else if (errno != EINTR && errno != EAGAIN) {
      return system_failure(errno, "read", path_);
    }
  }
  return done;
}

Result<> FileSource::demand_whole_image() {
  must_be_whole_ = true;
  return size_ ? check_is_whole(*size_) : Result<>();
}

Result<> FileSource::check_is_whole(std::uint64_t size_bytes) const {
  return check_raw_length(name(), size_bytes, head_, tail_).map_error(with_raw_hint);
}

void FileSource::extend_tail(Bytes data) {
  const Bytes last = data.last(std::min(data.size(), kFormatTailBytes));
  tail_.insert(tail_.end(), last.begin(), last.end());
  if (tail_.size() > kFormatTailBytes) tail_.erase(tail_.begin(), tail_.end() - kFormatTailBytes);
}

Range FileSource::hole_at(std::uint64_t offset) const {
  if (!size_) return {};
  const off_t data = ::lseek(file_.get(), static_cast<off_t>(offset), SEEK_DATA);
  if (data >= 0) {
    const std::uint64_t end = round_down(static_cast<std::uint64_t>(data), kWindowBytes);
    return between(offset, std::min(end, *size_));
  }
  // That is also the answer past the end of a file that has shrunk.
  const bool is_last_hole =
      errno == ENXIO && ::lseek(file_.get(), 0, SEEK_END) >= static_cast<off_t>(*size_);
  return is_last_hole ? between(offset, *size_) : Range{};
}

Result<std::optional<PlainBlock>> FileSource::next() {
  if (position_ == size_) return std::nullopt;
  PlainBlock block{.range = hole_at(position_)};
  if (block.range.length == 0) {
    block.data = Buffer(size_ ? std::min(kMaxBlockBytes, *size_ - position_) : kMaxBlockBytes);
    const Bytes known = !size_ && position_ == 0 ? head() : Bytes();
    std::ranges::copy(known, block.data.data());
    const Result<std::size_t> count = read(position_, block.data.bytes().subspan(known.size()));
    if (!count) return failure_of(count);
    block.range = {position_, known.size() + *count};
    if (size_ && block.range.length < block.data.size()) {
      return fail(Errc::io, "{} shrank while it was read", quote_path(path_));
    }
    if (block.range.length == 0) {
      if (must_be_whole_) VARVE_TRY(check_is_whole(position_));
      return std::nullopt;
    }
    if (!size_) extend_tail(block.data.bytes().first(block.range.length));
  }
  position_ = block.range.end();
  return block;
}

}  // namespace varve
