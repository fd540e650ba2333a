#include "nbd/tools/image/source.h"

#include <deque>

#include "nbd/client/control_client.h"
#include "nbd/tools/image/file_source.h"
#include "nbd/tools/image/formats.h"
#include "nbd/tools/image/image_files.h"
#include "nbd/tools/image/qemu_nbd.h"
#include "nbd/tools/process/interruption.h"

namespace varve {
namespace {

/// The bytes of any NBD export. It reads ahead, and does not read what the server calls zeroes.
class NbdSource final : public ImageSource {
 public:
  /// `server`, if there is one, is kept for as long as the link.
  NbdSource(Link link, std::unique_ptr<QemuNbd> server)
      : server_(std::move(server)), size_(link.size()), link_(std::move(link)) {}

  [[nodiscard]] std::optional<std::uint64_t> size() const override { return size_; }
  [[nodiscard]] Result<std::optional<PlainBlock>> next() override;

 private:
  struct Reading {
    PlainBlock block;
    std::vector<Result<Link::Ticket>> tickets;
  };

  /// The next range that may hold data, from position_ on. Empty, and at the end, if there is none.
  [[nodiscard]] Result<Range> next_data();
  [[nodiscard]] Result<> read_ahead();

  std::unique_ptr<QemuNbd> server_;
  std::uint64_t size_;
  std::uint64_t position_ = 0;
  std::deque<Range> data_;
  std::uint64_t mapped_end_ = 0;
  std::deque<Reading> readings_;
  /// Last, so that it is closed before the memory of its requests goes.
  Link link_;
};

constexpr std::size_t kMaxBlocksAhead = 8;

Result<Range> NbdSource::next_data() {
  while (true) {
    while (!data_.empty() && data_.front().end() <= position_) data_.pop_front();
    if (!data_.empty()) {
      return between(std::max(position_, data_.front().offset), data_.front().end());
    }
    mapped_end_ = std::max(mapped_end_, position_);
    if (mapped_end_ == size_) return Range{size_, 0};
    const Result<Link::DataMap> map = link_.map(between(mapped_end_, size_));
    if (!map) return failure_of(map);
    data_.assign(map->data.begin(), map->data.end());
    mapped_end_ = map->end;
  }
}

Result<> NbdSource::read_ahead() {
  const Result<Range> data = next_data();
  if (!data) return failure_of(data);
  const std::uint64_t start = data->length == 0 ? size_ : round_down(data->offset, kWindowBytes);
  Reading& reading = readings_.emplace_back();
  PlainBlock& block = reading.block;
  block.range = between(position_, start);
  if (block.range.length == 0) {
    block.range =
        between(position_,
                std::min({position_ + kMaxBlockBytes, round_up(data->end(), kWindowBytes), size_}));
    block.data = Buffer(block.range.length);
    for_each_part(block.range, std::bit_floor(link_.max_request_bytes()), [&](Range part) {
      reading.tickets.push_back(link_.start_read(
          part.offset, block.data.bytes().subspan(part.offset - position_, part.length)));
    });
  }
  position_ = block.range.end();
  return {};
}

Result<std::optional<PlainBlock>> NbdSource::next() {
  const auto with_context = [](const Error& error) {
    return fail(error.code, "cannot read the image: {}", error.message);
  };
  while (readings_.size() < kMaxBlocksAhead && position_ < size_) {
    if (const Result<> begun = read_ahead(); !begun) return with_context(begun.error());
  }
  if (readings_.empty()) return std::nullopt;
  for (const Result<Link::Ticket>& ticket : readings_.front().tickets) {
    if (const Result<> read = link_.wait(ticket); !read) return with_context(read.error());
  }
  PlainBlock block = std::move(readings_.front().block);
  readings_.pop_front();
  return block;
}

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
