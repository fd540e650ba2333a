#include "store/log/record_stream.h"

namespace varve {
namespace {

/// How long an acknowledged write may wait in memory for others to share its record.
constexpr Duration kMaxLinger = std::chrono::milliseconds(50);
constexpr std::uint64_t kPrewriteBytes = kMiB;

}  // namespace

RecordStream::RecordStream(Executor& executor, Media& media, Segments& segments, Stream stream,
                           std::size_t max_buffered_bytes)
    : executor_(executor),
      media_(media),
      segments_(segments),
      max_unwritten_(std::max(2UL, max_buffered_bytes / media.geometry().max_record_bytes())),
      max_unsynced_bytes_(std::max<std::uint64_t>(max_buffered_bytes / 4, 256 * kKiB)),
      header_{.stream = stream, .store = media.superblock().store, .sequence = Sequence{1}} {}

void RecordStream::begin(std::uint64_t incarnation, std::optional<LogPosition> position) {
  VARVE_ASSERT(entries_.empty() && unwritten_.empty());
  header_.incarnation = incarnation;
  if (!position) return;
  header_.address = media_.geometry().start_of(position->segment) + position->offset;
  segment_end_ = media_.geometry().end_of(position->segment);
  header_.next_segment = position->next_segment;
  header_.sequence = next(position->last);
  sealed_ = written_ = synced_ = position->last;
}

std::uint64_t RecordStream::room_in_segment() const {
  return raw(segment_end_) - raw(header_.address) - header_.chunk_bytes;
}

void RecordStream::leave_segment() {
  seal();
  if (segment_end_ == DeviceOffset{}) return;
  filled_.push_back(media_.geometry().segment_at(DeviceOffset{raw(segment_end_) - 1}));
  header_.address = segment_end_ = {};
}

void RecordStream::enter_segment() {
  leave_segment();
  std::optional<SegmentId> fresh = segments_.open(Segment::Kind::chunks);
  if (!fresh) {
    // Nothing is written from here on, so the record only needs an address that no chunk has.
    media_.stop_writes("the store has used up its reserve of free space; open it again");
    fresh = static_cast<SegmentId>(media_.geometry().segment_count() + filled_.size());
  }
  const SegmentId entered =
      header_.stream == Stream::log ? std::exchange(header_.next_segment, *fresh) : *fresh;
  header_.address = media_.geometry().start_of(entered);
  segment_end_ = media_.geometry().end_of(entered);
  const bool is_in_store = media_.geometry().contains(header_.address);
  VARVE_ASSERT(!is_in_store || !media_.geometry().holds_superblock(entered));
  written_end_ = is_in_store && segments_[entered].is_recycled ? segment_end_ : header_.address;
}

void RecordStream::make_room(std::size_t chunk_bytes) {
  const auto fits = [&] {
    const std::uint64_t limit =
        std::min(media_.geometry().max_record_bytes(), raw(segment_end_) - raw(header_.address));
    const std::size_t entries_bytes = entries_.size() + entry_.size();
    return entries_bytes <= kMaxEntriesBytes && sizeof header_ + header_.chunk_bytes + chunk_bytes +
                                                        entries_bytes + previous_entries_.size() <=
                                                    limit;
  };
  if (!fits()) {
    seal();
    if (!fits()) enter_segment();
    VARVE_ASSERT(fits());
  }
  if (buffer_.size() == 0) buffer_ = Buffer(media_.geometry().max_record_bytes());
  if (!seal_timer_) {
    seal_timer_ = executor_.start_timer(executor_.now() + kMaxLinger, [this] { seal(); });
  }
  Encoder(entries_).bytes(entry_);
  entry_.clear();
}

DeviceOffset RecordStream::append(const Write& write, Bytes stored) {
  VARVE_ASSERT(stored.size() == write.extent.chunk.stored_bytes && write.extent.range.length > 0);
  Encoder out(entry_);
  encode_entry(out, write);
  make_room(stored.size());
  const std::size_t at = sizeof header_ + header_.chunk_bytes;
  copy_bytes(stored, buffer_.data() + at);
  header_.chunk_bytes += static_cast<std::uint32_t>(stored.size());
  return header_.address + at;
}

// The record becomes durable while the reply and the expected flush are on their way.
void RecordStream::end_write() {
  if (predictor_.record_write() && !is_syncing_) writes_.spawn(sync_all());
}

Bytes RecordStream::buffered(const Chunk& chunk) const {
  const auto inside = [&](const RecordHeader& header, const Buffer& buffer) {
    const std::uint64_t at = raw(chunk.address) - raw(header.address);
    const std::uint64_t end = sizeof header + header.chunk_bytes;
    if (buffer.size() == 0 || at >= end || chunk.stored_bytes > end - at) return Bytes();
    return Bytes(buffer.bytes().subspan(at, chunk.stored_bytes));
  };
  for (const Unwritten& record : unwritten_) {
    if (const Bytes found = inside(record.header, record.buffer); !found.empty()) return found;
  }
  return inside(header_, buffer_);
}

Durability RecordStream::send_record(Durability wanted) {
  if (seal_timer_) executor_.cancel_timer(*std::exchange(seal_timer_, std::nullopt));
  if (entries_.empty()) return Durability::at_next_sync;
  header_.synced = synced_;
  seal_record(header_, entries_, previous_entries_, buffer_.bytes());
  VARVE_ASSERT(header_.address + header_.record_bytes() <= segment_end_);
  Unwritten& record = unwritten_.emplace_back(Unwritten{header_, std::move(buffer_)});
  // The index has the descriptors of moved chunks before anything depends on them.
  if (header_.stream == Stream::log) previous_entries_.swap(entries_);
  entries_.clear();
  sealed_ = header_.sequence;
  bytes_sealed_ += header_.record_bytes();

  header_.previous_checksum = header_.checksum;
  header_.previous_address = header_.address;
  header_.address = header_.address + header_.record_bytes();
  header_.sequence = next(header_.sequence);
  header_.chunk_bytes = 0;
  record.prewrite_bytes = take_prewrite();
  // Zeroes that are not durable yet could land on top of a later record that is.
  if (record.prewrite_bytes > 0) wanted = Durability::at_next_sync;
  record.durability = wanted;
  writes_.spawn(write_out(&record));
  return wanted;
}

LogPosition RecordStream::seal() {
  send_record(Durability::at_next_sync);
  const Geometry& geometry = media_.geometry();
  const DeviceOffset start{raw(segment_end_) - geometry.segment_bytes};
  return {geometry.segment_at(start), raw(header_.address) - raw(start), header_.next_segment,
          sealed_};
}

// A sync of space that a file has never written also pays for the host's journal, many times over.
// While small syncs follow each other, one of them pays for all by writing zeroes ahead.
std::uint64_t RecordStream::take_prewrite() {
  if (!predictor_.syncs_often(bytes_sealed_) || header_.address <= written_end_ ||
      !media_.is_thin() || media_.traits().copies_on_write) {
    return 0;
  }
  written_end_ = std::min(header_.address + kPrewriteBytes, segment_end_);
  return raw(written_end_) - raw(header_.address);
}

Task<> RecordStream::write_out(Unwritten* record) {
  const DeviceOffset address = record->header.address;
  const Bytes blocks = record->buffer.bytes().first(record->header.record_bytes());
  // The zeroes must be down before any record that goes in their place.
  const Sequence earlier_prewrite = last_prewrite_;
  if (record->prewrite_bytes > 0) last_prewrite_ = record->header.sequence;
  if (earlier_prewrite > written_) co_await wait_until_written(earlier_prewrite);
  Task<Result<>> writing = record->durability == Durability::on_return
                               ? media_.write_through(address, blocks)
                               : media_.write(address, blocks);
  Result<> written = co_await writing;
  if (written && record->prewrite_bytes > 0) {
    const Buffer zeroes = Buffer::zeroed(record->prewrite_bytes);
    written = co_await media_.write(address + blocks.size(), zeroes.bytes());
  }
  // A record that failed stays in memory, so that the read-only store still shows its writes.
  record->is_done = written.has_value();
  while (!unwritten_.empty() && unwritten_.front().is_done) {
    VARVE_ASSERT(unwritten_.front().header.sequence == next(written_));
    written_ = unwritten_.front().header.sequence;
    unsynced_bytes_ += unwritten_.front().header.record_bytes();
    unwritten_.pop_front();
  }
  // Syncing as the log grows leaves a flush or a commit little to wait for.
  if (header_.stream == Stream::log && unsynced_bytes_ >= max_unsynced_bytes_ && !is_syncing_) {
    writes_.spawn(sync_through(written_));
  }
  progress_.notify_all();
}

Task<> RecordStream::wait_until_written(Sequence sequence) {
  while (written_ < sequence && media_.writable()) co_await progress_.wait();
}

// When the open record is all that is not durable, writing it through saves the trip for a sync.
Task<> RecordStream::sync_all() {
  const Durability durability =
      send_record(synced_ == sealed_ ? Durability::on_return : Durability::at_next_sync);
  predictor_.record_sync(bytes_sealed_);
  return sync_through(sealed_, durability);
}

Task<> RecordStream::sync_through(Sequence covered, Durability durability) {
  VARVE_ASSERT(!is_syncing_);
  is_syncing_ = true;
  co_await wait_until_written(covered);
  unsynced_bytes_ = 0;
  Result<> synced = media_.writable();
  if (durability == Durability::at_next_sync) synced = co_await media_.sync();
  if (synced) synced_ = covered;
  is_syncing_ = false;
  progress_.notify_all();
}

Task<Result<>> RecordStream::wait_for_room() {
  while (!has_room() && media_.writable()) co_await progress_.wait();
  co_return media_.writable();
}

Task<> RecordStream::push() {
  const Sequence wanted = entries_.empty() ? sealed_ : header_.sequence;
  co_await executor_.yield();
  if (sealed_ < wanted) seal();
  while (synced_ < wanted && media_.writable() && !media_.full_host().is_waiting()) {
    co_await next_sync();
  }
}

Task<> RecordStream::next_sync() {
  if (is_syncing_) {
    co_await progress_.wait();
  } else {
    writes_.spawn(sync_all());
  }
}

Task<Result<>> RecordStream::drain() {
  co_await wait_until_written(seal().last);
  co_return media_.writable();
}

Task<Result<>> RecordStream::flush() {
  const Sequence wanted = entries_.empty() ? sealed_ : header_.sequence;
  predictor_.record_flush();
  const Instant deadline = executor_.now() + FullHost::kTimeout;
  while (synced_ < wanted && media_.writable()) {
    // The records stay in memory, so a later flush can still make them durable.
    if (media_.full_host().is_waiting() && executor_.now() >= deadline) {
      co_return fail(Errc::no_space,
                     "the file system under the store is full, and the latest changes are not "
                     "durable until you free space there");
    }
    co_await next_sync();
  }
  co_return media_.writable();
}

Task<> RecordStream::stop() {
  seal();
  co_await writes_.join();
}

}  // namespace varve
