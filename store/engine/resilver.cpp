#include "store/engine/resilver.h"

#include "store/api/names.h"

namespace varve {
namespace {

constexpr std::uint64_t kPieceBytes = 2 * kMiB;

}  // namespace

Task<Result<>> Resilver::begin(std::shared_ptr<Device> target) {
  report_(Severity::info, fmt::format("bringing the half {} up to date", quote(target->name())));
  target_ = target;
  log_start_ = log_.seal();
  start_clock_ = segments_.clock();
  segment_ = 0;
  offset_ = 0;
  co_return co_await log_.drain();
}

std::uint64_t Resilver::bytes_to_copy(SegmentId id) const {
  const Segment& segment = segments_[id];
  const bool is_in_use = segment.state == Segment::State::open ||
                         segment.state == Segment::State::closed ||
                         segment.state == Segment::State::retiring;
  const bool was_opened_since =
      segments_.clock() - segment.stamp < segments_.clock() - start_clock_;
  if (!is_in_use || was_opened_since || id == log_start_.next_segment) return 0;
  return id == log_start_.segment ? log_start_.offset : media_.geometry().segment_bytes;
}

Task<Result<>> Resilver::copy_piece(Device& target) {
  const Geometry geometry = media_.geometry();
  const SegmentId id{segment_};
  const Segments::ReadGuard guard(segments_);
  const DeviceOffset at = geometry.start_of(id) + offset_;
  const std::uint64_t left = std::max(bytes_to_copy(id), offset_) - offset_;
  if (offset_ == 0) VARVE_CO_TRY(co_await target.reserve(raw(at), geometry.segment_bytes));
  if (left <= kPieceBytes) {
    ++segment_;
    offset_ = 0;
  } else {
    offset_ += kPieceBytes;
  }
  if (left == 0) co_return Result<>();

  const Buffer piece(std::min(left, kPieceBytes));
  const std::shared_ptr<Device> source = media_.first_trusted();
  // What cannot be read is damage that the checksums will show on both halves.
  std::ignore = co_await read_what_is_left(*source, at, piece.bytes());
  co_return co_await write_fully(target, at, piece.bytes());
}

Task<Result<>> Resilver::advance() {
  const std::shared_ptr<Device> target = media_.stale_half();
  VARVE_ASSERT(target);
  if (target != target_.lock()) co_return co_await begin(target);

  const std::vector<Segment>& table = segments_.table();
  const auto needs_nothing = [](const Segment& segment) {
    return segment.state == Segment::State::unbacked || segment.state == Segment::State::reserved;
  };
  while (segment_ < table.size() && offset_ == 0 && needs_nothing(table[segment_])) ++segment_;
  if (segment_ < table.size()) {
    const Result<> copied = co_await copy_piece(*target);
    if (!copied) media_.give_up_on(*target, copied.error());
    co_return Result<>();
  }
  VARVE_CO_TRY(co_await media_.mark_current(target));
  if (media_.trusted().size() == kMaxHalves) {
    report_(Severity::info, fmt::format("the half {} is up to date", quote(target->name())));
  }
  co_return Result<>();
}

}  // namespace varve
