#include "store/format/fields.h"

#include "iouring/result.h"
#include "store/api/limits.h"

namespace varve {

void Fields::keep_unknown(UnknownFields& unknown, std::size_t max_bytes) {
  unknown_ = &unknown;
  unknown_room_ = max_bytes;
}

void Fields::pass_unknown_before(Tag end) {
  if (unknown_ == nullptr) return;
  if (!is_reading()) {
    for (auto it = unknown_->upper_bound(last_); it != unknown_->end() && it->first < end; ++it) {
      out_->bytes(std::as_bytes(std::span(it->second)));
    }
  }
  while (in_.has_more()) {
    Decoder ahead = in_;
    const std::uint64_t key = ahead.varint();
    if (key / 2 >= end) return;
    const auto tag = static_cast<Tag>(key / 2);
    const std::uint64_t number_or_length = ahead.varint();
    if (key % 2 == 1) ahead.bytes(number_or_length);
    const Bytes whole = in_.bytes(in_.left() - ahead.left());
    const bool is_field = ahead.ok() && tag > last_;
    is_unsupported_ = is_field && tag >= kFirstCriticalTag;
    require(is_field && !is_unsupported_ && whole.size() <= unknown_room_);
    if (!in_.ok()) return;
    unknown_room_ -= whole.size();
    unknown_->emplace(tag, std::string(reinterpret_cast<const char*>(whole.data()), whole.size()));
    last_ = tag;
  }
}

bool Fields::begin(Tag tag, bool has_length, bool is_present) {
  pass_unknown_before(tag);
  VARVE_ASSERT(tag > last_);
  last_ = tag;
  const std::uint64_t key = (std::uint64_t{tag} * 2) + (has_length ? 1 : 0);
  if (!is_reading()) {
    if (is_present) out_->varint(key);
    return is_present;
  }
  Decoder ahead = in_;
  if (ahead.varint() != key) return false;
  in_ = ahead;
  return true;
}

Decoded Fields::finish() {
  pass_unknown_before(kLargest<Tag>);
  if (!is_reading()) out_->insert_length_at(start_);
  if (is_unsupported_) return Decoded::unsupported;
  return in_.is_complete() ? Decoded::sound : Decoded::damaged;
}

void Fields::time(Tag tag, WallTime& time) {
  auto seconds = std::clamp(time.time_since_epoch(), std::chrono::seconds{}, kLatestTime).count();
  number(tag, seconds, kLatestTime.count());
  if (is_reading()) time = WallTime(std::chrono::seconds(seconds));
}

void Fields::text(Tag tag, std::string& text, std::size_t max_bytes) {
  if (!begin(tag, true, !text.empty())) return;
  if (is_reading()) text = in_.text(max_bytes);
  if (!is_reading()) out_->text(text);
}

}  // namespace varve
