#include "nbd/tools/image/source.h"

#include "nbd/client/control_client.h"
#include "nbd/tools/image/file_source.h"
#include "nbd/tools/image/formats.h"
#include "nbd/tools/image/image_files.h"
#include "nbd/tools/image/nbd_source.h"
#include "nbd/tools/image/raw_length.h"
#include "nbd/tools/process/interruption.h"

namespace varve {
namespace {

using Opened = Result<std::unique_ptr<ImageSource>>;

/// `why` says what keeps a disk image from being read.
Failure refuse_format(const std::string& what, const ImageFormat& format, std::string_view why) {
  if (!format.unpacker.empty()) {
    return fail(Errc::unsupported,
                "{} is compressed with {}; pipe it through {} and import '-', or pass --raw to "
                "store it as it is",
                what, format.name, format.unpacker);
  }
  if (!format.is_disk_image) {
    return fail(Errc::unsupported,
                "{} is {}, not a disk image (--raw stores its bytes as they are)", what,
                format.name);
  }
  return fail(Errc::unsupported, "{} is a {} image, and {} (--raw stores its bytes as they are)",
              what, format.name,
              format.obstacle.empty() ? std::string(why)
                                      : fmt::format("{}; convert it first", format.obstacle));
}

/// At least `length` bytes of one end of the export, or all of it.
Result<Blob> read_edge(Link& link, std::uint64_t length, bool at_end) {
  length = std::min(length, link.size());
  const std::uint64_t start = at_end ? round_down(link.size() - length, link.alignment()) : 0;
  Blob bytes(std::min(round_up(length, link.alignment()), link.size()));
  if (at_end) bytes.resize(link.size() - start);
  const std::uint64_t step = std::bit_floor(link.max_request_bytes());
  for (std::uint64_t done = 0; done < bytes.size(); done += step) {
    const MutableBytes part =
        MutableBytes(bytes).subspan(done, std::min(step, bytes.size() - done));
    VARVE_TRY(link.wait(link.start_read(start + done, part)));
  }
  return bytes;
}

Result<> check_export_is_raw_image(Link& link) {
  const Result<Blob> head = read_edge(link, kRawHeadBytes, false);
  VARVE_TRY(head);
  if (const std::optional<ImageFormat> format = recognize_format(*head, {})) {
    return refuse_format("the export", *format, "must be served by qemu-nbd in that format");
  }
  const Result<Blob> end = read_edge(link, kFormatTailBytes, true);
  VARVE_TRY(end);
  const Bytes tail = Bytes(*end).last(std::min(end->size(), kFormatTailBytes));
  return check_raw_length("the export", link.size(), *head, tail).map_error(with_raw_hint);
}

Opened open_uri(const std::string& uri, const SourceOptions& options) {
  Result<Link> link = Link::connect(uri);
  if (!link) return failure_of(link);
  VARVE_TRY(shut_down_on_interruption(link->socket()));
  if (!options.is_raw) VARVE_TRY(check_export_is_raw_image(*link));
  return std::make_unique<NbdSource>(std::move(*link), nullptr);
}

Opened open_through_qemu(const std::string& path, const ImageFormat& format,
                         const SourceOptions& options) {
  if (!format.obstacle.empty()) return refuse_format(quote_path(path), format, "");
  if (format.names_other_files && !options.allows_backing) {
    return refuse_format(quote_path(path), format,
                         "takes data from other files, which could be any on this host; if you "
                         "trust it, pass --allow-backing");
  }
  VARVE_TRY(check_image_file(path));
  auto qemu = std::make_unique<QemuNbd>();
  Result<Link> link = qemu->open(path, format.qemu_driver);
  if (!link) {
    return refuse_format(quote_path(path), format,
                         fmt::format("cannot be read: {}", link.error().message));
  }
  if (format.names_other_files) {
    VARVE_TRY(check_named_files(path, format.qemu_driver, options.report));
  }
  return std::make_unique<NbdSource>(std::move(*link), std::move(qemu));
}

}  // namespace

Error with_raw_hint(Error refusal) {
  refusal.message += " (--raw stores its bytes as they are)";
  return refusal;
}

Opened open_source(const std::string& place, const SourceOptions& options) {
  if (is_nbd_uri(place)) return open_uri(place, options);
  auto file = std::make_unique<FileSource>();
  VARVE_TRY(file->open(place));
  const std::optional<ImageFormat> format = recognize_format(file->head(), file->tail());
  if (!options.is_raw && !format) VARVE_TRY(file->demand_whole_image());
  if (options.is_raw || !format) return file;
  if (place != "-" && file->size() && !format->qemu_driver.empty()) {
    return open_through_qemu(place, *format, options);
  }
  return refuse_format(file->name(), *format,
                       "cannot be read from a pipe; give the path of a file");
}

}  // namespace varve
