#include "iouring/ceph/rbd_image.h"

#include <sys/eventfd.h>

#include <cerrno>
#include <optional>

#include "iouring/ceph/locked_image.h"
#include "iouring/descriptor.h"
#include "iouring/mutex.h"

namespace varve {
namespace {

/// librbd's threads report to an eventfd, so no code of ours runs on them.
class OpenRbdImage final : public RbdImage {
 public:
  OpenRbdImage(Ring& ring, std::string path, Descriptor events, LockedImage opened,
               Fingerprint fingerprint)
      : ring_(ring),
        path_(std::move(path)),
        events_(std::move(events)),
        opened_(std::move(opened)),
        ceph_(*opened_.ceph),
        image_(opened_.image.get()),
        fingerprint_(fingerprint) {}

  [[nodiscard]] Result<> measure() {
    const int result = ceph_.rbd_get_size(image_, &size_);
    return result < 0 ? failure(result, "find the size of") : Result<>();
  }

  [[nodiscard]] const std::string& name() const override { return path_; }
  [[nodiscard]] Fingerprint fingerprint() const override { return fingerprint_; }
  [[nodiscard]] std::uint64_t size() const override { return size_; }
  [[nodiscard]] std::uint32_t read_alignment() const override { return 1; }
  [[nodiscard]] bool is_thin() const override { return true; }
  [[nodiscard]] DeviceTraits traits() const override {
    return {.discards = true, .copies_on_write = true};
  }

  [[nodiscard]] Result<bool> holds_data() const override {
    const auto stop = [](std::uint64_t, std::size_t, int exists, void*) {
      return -exists * EEXIST;
    };
    const int result = ceph_.rbd_diff_iterate2(image_, nullptr, 0, size_, 1, 1, stop, nullptr);
    if (result < 0 && result != -EEXIST) return failure(result, "read");
    return result < 0;
  }

  Task<Result<std::size_t>> read(std::uint64_t offset, MutableBytes into) override {
    const std::size_t length = fitting(offset, into.size());
    return perform("read", length, [=, this](rbd_completion_t done) {
      return ceph_.rbd_aio_read(image_, offset, length, reinterpret_cast<char*>(into.data()), done);
    });
  }

  Task<Result<std::size_t>> write(std::uint64_t offset, Bytes from) override {
    const std::size_t length = fitting(offset, from.size());
    return perform("write", length, [=, this](rbd_completion_t done) {
      return ceph_.rbd_aio_write(image_, offset, length, reinterpret_cast<const char*>(from.data()),
                                 done);
    });
  }

  Task<Result<>> sync() override {
    const Start flush = [this](rbd_completion_t done) { return ceph_.rbd_aio_flush(image_, done); };
    const Result<std::size_t> flushed = co_await perform("sync", 1, flush);
    if (!flushed) co_return sync_failure(flushed.error());
    co_return Result<>();
  }

  /// Ceph cannot set space aside. When a pool is full, writes wait.
  Task<Result<>> reserve(std::uint64_t /*offset*/, std::uint64_t /*length*/) override {
    co_return Result<>();
  }

  Task<Result<>> discard(std::uint64_t offset, std::uint64_t length) override {
    for (const std::uint64_t end = offset + fitting(offset, length); offset < end; offset += kGiB) {
      const std::uint64_t part = std::min(end - offset, kGiB);
      const Start start = [&](rbd_completion_t done) {
        return ceph_.rbd_aio_discard(image_, offset, part, done);
      };
      VARVE_CO_TRY(co_await perform("discard part of", part, start));
    }
    co_return Result<>();
  }

  Task<Result<>> grow(std::uint64_t size) override {
    VARVE_CO_TRY(measure());
    if (size_ >= size) co_return Result<>();
    VARVE_CO_TRY(co_await check_owner());
    int result = 0;
    const std::function<void()> resize = [&] {
      const auto ignore = [](std::uint64_t, std::uint64_t, void*) { return 0; };
      result = ceph_.rbd_resize2(image_, size, /*allow_shrink=*/false, ignore, nullptr);
    };
    co_await ring_.offload(resize);
    if (result < 0) co_return failure(result, "extend");
    co_return measure();
  }

 private:
  using Start = std::function<int(rbd_completion_t)>;

  [[nodiscard]] std::size_t fitting(std::uint64_t offset, std::uint64_t length) const {
    return std::min(length, size_ - std::min(offset, size_));
  }

  [[nodiscard]] static bool means_fenced(std::int64_t result) {
    return result == -ESHUTDOWN || result == -EROFS;
  }

  [[nodiscard]] Failure failure(std::int64_t result, const char* action) const {
    if (means_fenced(result)) {
      return fail(Errc::closed, "another host has taken over {}, and fenced this one",
                  quote_path(path_));
    }
    return system_failure(static_cast<int>(-result), action, path_);
  }

  Task<Result<>> check_owner() {
    const Mutex::Guard guard = co_await checking_owner_.lock();
    if (is_fenced_) co_return failure(-ESHUTDOWN, "use");
    const Instant began = ring_.now();
    if (began < owner_check_due_) co_return Result<>();
    int result = 0;
    const std::function<void()> check = [&] { result = check_sole_owner(opened_); };
    co_await ring_.offload(check);
    if (means_fenced(result)) is_fenced_ = true;
    if (result < 0) co_return failure(result, "check the lock of");
    owner_check_due_ = began + kOwnerCheckInterval;
    co_return Result<>();
  }

  /// Gives `length`. If that is zero there is nothing to start.
  Task<Result<std::size_t>> perform(const char* action, std::size_t length, Start start) {
    if (length == 0) co_return 0;
    VARVE_CO_TRY(co_await check_owner());
    std::optional<std::int64_t> result;
    rbd_completion_t completion = nullptr;
    ceph_.rbd_aio_create_completion(&result, nullptr, &completion);
    if (const int refused = start(completion); refused < 0) result = refused;
    while (!result) {
      if (is_reaping_) {
        co_await reaped_.wait();
      } else {
        co_await reap();
      }
    }
    ceph_.rbd_aio_release(completion);
    if (means_fenced(*result)) is_fenced_ = true;
    if (*result < 0) co_return failure(*result, action);
    co_return length;
  }

  /// One of those who wait does this for all.
  Task<> reap() {
    is_reaping_ = true;
    Ring::Operation wakeup(ring_);
    co_await wakeup.await_input(events_.get());
    eventfd_t count = 0;
    eventfd_read(events_.get(), &count);
    for (rbd_completion_t done = nullptr; ceph_.rbd_poll_io_events(image_, &done, 1) == 1;) {
      *static_cast<std::optional<std::int64_t>*>(ceph_.rbd_aio_get_arg(done)) =
          ceph_.rbd_aio_get_return_value(done);
    }
    is_reaping_ = false;
    reaped_.notify_all();
  }

  Ring& ring_;
  std::string path_;
  /// Before the image, so that it is closed after it.
  Descriptor events_;
  LockedImage opened_;
  const CephLibrary& ceph_;
  rbd_image_t image_;
  Fingerprint fingerprint_;
  std::uint64_t size_ = 0;
  bool is_reaping_ = false;
  Signal reaped_{ring_};
  Mutex checking_owner_{ring_};
  Instant owner_check_due_{};
  /// For good, whatever Ceph allows later.
  bool is_fenced_ = false;
};

}  // namespace

Result<std::unique_ptr<RbdImage>> RbdImage::open(Ring& ring, const std::string& path,
                                                 RbdOptions options) {
  Descriptor events(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!events) return system_failure(errno, "open", path);
  Result<LockedImage> opened = open_locked_image(path, options);
  if (!opened) return failure_of(opened);
  const int result = opened->ceph->rbd_set_image_notification(opened->image.get(), events.get(),
                                                              EVENT_TYPE_EVENTFD);
  if (result < 0) return system_failure(-result, "open", path);
  const Result<Fingerprint> fingerprint = fingerprint_of_image(*opened);
  if (!fingerprint) return failure_of(fingerprint);
  auto image = std::make_unique<OpenRbdImage>(ring, path, std::move(events), std::move(*opened),
                                              *fingerprint);
  VARVE_TRY(image->measure());
  return image;
}

Result<std::string> RbdImage::cluster_id() {
  const Result<const CephLibrary*> ceph = CephLibrary::load();
  VARVE_TRY(ceph);
  const Result<CephHandle> cluster = connect_to_cluster(**ceph);
  if (!cluster) return failure_of(cluster);
  return id_of_cluster(**ceph, cluster->get());
}

}  // namespace varve
