#include "nbd/tools/image/nbd_source.h"

namespace varve {
namespace {

constexpr std::size_t kMaxBlocksAhead = 8;

}  // namespace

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

}  // namespace varve
