#include "nbd/image/source.h"

#include "nbd/client/control_client.h"
#include "nbd/image/file_source.h"
#include "nbd/image/formats.h"
#include "nbd/image/nbd_source.h"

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
  return fail(Errc::unsupported, "{} is a {} image, and {} (--raw stores its bytes as they are)",
              what, format.name, why);
}

Opened open_uri(const std::string& uri, SourceOptions options) {
  Result<Link> link = Link::connect(uri);
  if (!link) return failure_of(link);
  Blob head(std::min({link->size(), kFormatHeadBytes, link->max_request_bytes()}));
  if (link->alignment() > head.size()) head.resize(std::min(link->size(), link->alignment()));
  if (!options.is_raw && !head.empty()) {
    VARVE_TRY(link->wait(link->start_read(0, head)));
    if (const std::optional<ImageFormat> format = recognize_format(head, {})) {
      return refuse_format("the export", *format, "must be served by qemu-nbd in that format");
    }
  }
  return std::make_unique<NbdSource>(std::move(*link), nullptr);
}

Opened open_through_qemu(const std::string& path, const ImageFormat& format,
                         SourceOptions options) {
  if (!format.obstacle.empty()) {
    return refuse_format(quote_path(path), format,
                         fmt::format("{}; convert it first", format.obstacle));
  }
  if (format.names_other_files && !options.allows_backing) {
    return refuse_format(quote_path(path), format,
                         "takes data from other files, which could be any on this host; if you "
                         "trust it, pass --allow-backing");
  }
  auto qemu = std::make_unique<QemuNbd>();
  Result<Link> link = qemu->open(path, format.qemu_driver);
  if (link) return std::make_unique<NbdSource>(std::move(*link), std::move(qemu));
  return refuse_format(quote_path(path), format,
                       fmt::format("cannot be read: {}", link.error().message));
}

}  // namespace

Opened open_source(const std::string& place, SourceOptions options) {
  if (is_nbd_uri(place)) return open_uri(place, options);
  auto file = std::make_unique<FileSource>();
  VARVE_TRY(file->open(place));
  const std::optional<ImageFormat> format = recognize_format(file->head(), file->tail());
  if (options.is_raw || !format) return file;
  if (place != "-" && file->size() && format->unpacker.empty()) {
    return open_through_qemu(place, *format, options);
  }
  return refuse_format(place == "-" ? "standard input" : quote_path(place), *format,
                       "cannot be read from a pipe; give the path of a file");
}

}  // namespace varve
