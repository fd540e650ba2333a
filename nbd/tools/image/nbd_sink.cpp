#include <deque>

#include "nbd/client/link.h"
#include "nbd/tools/image/sink.h"
#include "nbd/tools/process/interruption.h"
#include "store/chunk/bundle.h"

namespace varve {
namespace {

class NbdSink final : public ImageSink {
 public:
  NbdSink(Link link, bool is_blank) : is_blank_(is_blank), link_(std::move(link)) {}

  [[nodiscard]] std::uint64_t grain() const override {
    return std::clamp(link_.alignment(), kBlockBytes, kWindowBytes);
  }

  Result<> put(Range range, Bytes data) override {
    if (data.empty() && is_blank_) return {};
    const bool zeroes = data.empty() && link_.can_zero();
    const std::uint64_t step =
        std::min(std::bit_floor(link_.max_request_bytes()), zeroes ? kGiB : kMiB);
    for (std::uint64_t done = 0; done < range.length; done += step) {
      const Range part{range.offset + done, std::min(step, range.length - done)};
      VARVE_TRY(wait_until_writes_are(kMaxWritesInFlight - 1));
      Writing& writing = writings_.emplace_back();
      if (zeroes) {
        writing.ticket = link_.start_zero(part);
        continue;
      }
      writing.data.resize(part.length);
      if (!data.empty()) std::ranges::copy(data.subspan(done, part.length), writing.data.begin());
      writing.ticket = link_.start_write(part.offset, writing.data);
    }
    return {};
  }

  Result<> finish() override {
    VARVE_TRY(wait_until_writes_are(0));
    return link_.flush().map_error(with_context);
  }

 private:
  static constexpr std::size_t kMaxWritesInFlight = 16;

  struct Writing {
    Blob data;
    Result<Link::Ticket> ticket;
  };

  static Error with_context(const Error& error) {
    return {error.code, fmt::format("cannot write the image: {}", error.message)};
  }

  Result<> wait_until_writes_are(std::size_t count) {
    for (; writings_.size() > count; writings_.pop_front()) {
      VARVE_TRY(link_.wait(writings_.front().ticket).map_error(with_context));
    }
    return {};
  }

  bool is_blank_;
  std::deque<Writing> writings_;
  /// Last, so that it is closed before the memory of its requests goes.
  Link link_;
};

Result<bool> is_known_as_zeroes(Link& link, std::uint64_t size_bytes) {
  const std::uint64_t end = std::min(round_up(size_bytes, link.alignment()), link.size());
  for (std::uint64_t at = 0; at < end;) {
    const Result<Link::DataMap> map = link.map(between(at, end));
    if (!map) return failure_of(map);
    if (!map->data.empty()) return false;
    at = map->end;
  }
  return true;
}

}  // namespace

std::unique_ptr<ImageSink> blank_nbd_sink(Link link) {
  return std::make_unique<NbdSink>(std::move(link), true);
}

OpenedSink open_nbd_sink(const std::string& uri, std::uint64_t size_bytes, bool force) {
  Result<Link> link = Link::connect(uri);
  if (!link) return failure_of(link);
  VARVE_TRY(shut_down_on_interruption(link->socket()));
  if (link->is_read_only()) return fail(Errc::not_permitted, "the destination is read-only");
  if (link->size() < size_bytes) {
    return fail(Errc::no_space, "the destination has {} bytes, and the volume needs {}",
                link->size(), size_bytes);
  }
  if (size_bytes % link->alignment() != 0) {
    return fail(Errc::unsupported,
                "the destination takes only blocks of {} bytes, and the volume ends inside one; "
                "'varve resize' can round it up",
                link->alignment());
  }
  const Result<bool> is_blank = is_known_as_zeroes(*link, size_bytes);
  if (!is_blank) return failure_of(is_blank);
  if (!*is_blank && !force) {
    return fail(Errc::exists, "the destination may hold data; pass --force to overwrite it");
  }
  return std::make_unique<NbdSink>(std::move(*link), *is_blank);
}

}  // namespace varve
