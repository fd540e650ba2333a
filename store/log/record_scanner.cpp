#include "store/log/record_scanner.h"

#include <map>

namespace varve {
namespace {

constexpr std::uint64_t kViewBytes = 4 * kMiB;

}  // namespace

Task<> RecordScanner::load_view() {
  view_start_ = position_;
  view_end_ = std::min(end_, position_ + kViewBytes);
  views_.clear();
  std::map<DeviceOffset, std::size_t> failures;
  const std::vector<std::shared_ptr<Device>> devices = media_.trusted();
  for (const std::shared_ptr<Device>& device : devices) {
    const MutableBytes view = views_.emplace_back(raw(view_end_) - raw(view_start_)).bytes();
    const auto lost = co_await read_what_is_left(*device, view_start_, view);
    for (const DeviceOffset block : lost) {
      if (++failures[block] == devices.size()) unreadable_.insert(block);
    }
  }
}

Task<std::optional<Record>> RecordScanner::next(std::optional<std::uint64_t> incarnation) {
  for (; position_ < end_; position_ = position_ + kBlockBytes) {
    if (std::min(end_, position_ + media_.geometry().max_record_bytes()) > view_end_) {
      co_await load_view();
    }
    for (const Buffer& view : views_) {
      const Bytes rest = view.bytes().subspan(raw(position_) - raw(view_start_));
      const auto header = decode_header(rest, media_.superblock().store, position_, rest.size());
      if (!header || (incarnation && header->incarnation != *incarnation)) continue;
      if (std::optional<Record> record = decode_record(*header, rest)) {
        position_ = position_ + header->record_bytes();
        co_return record;
      }
    }
  }
  co_return std::nullopt;
}

Bytes RecordScanner::chunk_bytes(const Chunk& chunk) const {
  if (chunk.address < view_start_ || chunk.address + chunk.stored_bytes > view_end_) return {};
  for (const Buffer& view : views_) {
    const Bytes stored =
        view.bytes().subspan(raw(chunk.address) - raw(view_start_), chunk.stored_bytes);
    if (checksum_of(stored) == chunk.checksum) return stored;
  }
  return {};
}

bool RecordScanner::halves_differ(const RecordHeader& header) const {
  const std::uint64_t at = raw(header.address) - raw(view_start_);
  return views_.size() > 1 && std::memcmp(views_.front().data() + at, views_.back().data() + at,
                                          header.record_bytes()) != 0;
}

}  // namespace varve
