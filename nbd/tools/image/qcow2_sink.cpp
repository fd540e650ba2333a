// Writes a qcow2 file through qemu-nbd.

#include <filesystem>

#include "nbd/client/control_client.h"
#include "nbd/tools/image/qemu_nbd.h"
#include "nbd/tools/image/sink.h"
#include "nbd/tools/process/interruption.h"

namespace varve {
namespace {

constexpr std::uint64_t kQcow2SectorBytes = 512;

class Qcow2Sink final : public ImageSink {
 public:
  explicit Qcow2Sink(std::unique_ptr<ImageSink> file) : file_(std::move(file)) {}

  Result<> open(std::uint64_t size_bytes) {
    Result<Link> link =
        qemu_->create(file_->empty_file(), "qcow2", round_up(size_bytes, kQcow2SectorBytes));
    if (!link) return failure_of(link);
    VARVE_TRY(shut_down_on_interruption(link->socket()));
    image_ = blank_nbd_sink(std::move(*link));
    return {};
  }

  [[nodiscard]] bool writes_in_place() const override { return false; }

  Result<> put(Range range, Bytes data) override {
    if (data.size() % kQcow2SectorBytes == 0) return image_->put(range, data);
    Blob padded(data.begin(), data.end());
    padded.resize(round_up(data.size(), kQcow2SectorBytes));
    return image_->put({range.offset, padded.size()}, padded);
  }

  // After the flush the image is whole, so qemu-nbd need not close it.
  Result<> finish() override {
    VARVE_TRY(image_->finish());
    image_.reset();
    qemu_.reset();
    return file_->finish();
  }

 private:
  std::unique_ptr<ImageSink> file_;
  std::unique_ptr<QemuNbd> qemu_ = std::make_unique<QemuNbd>();
  std::unique_ptr<ImageSink> image_;
};

}  // namespace

OpenedSink open_qcow2_sink(const std::string& path, std::uint64_t size_bytes, bool force,
                           const EventSink& report) {
  std::error_code error;
  const std::filesystem::file_status status = std::filesystem::status(path, error);
  if (is_nbd_uri(path) || is_standard_output(path) ||
      (exists(status) && !is_regular_file(status))) {
    return fail(Errc::invalid, "a qcow2 image can be written only to a regular file; name one");
  }
  // qemu's locks would conflict with the one that is held on the old file.
  OpenedSink file = open_file_sink(path, size_bytes, force, report, InPlace::refused);
  if (!file) return file;
  auto sink = std::make_unique<Qcow2Sink>(std::move(*file));
  VARVE_TRY(sink->open(size_bytes));
  return sink;
}

}  // namespace varve
