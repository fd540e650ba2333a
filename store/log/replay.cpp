#include "store/log/replay.h"

#include <deque>

#include "store/log/record_scanner.h"

namespace varve {
namespace {

/// A record that was found, or known to be missing, and not yet applied.
struct Candidate {
  Sequence sequence{};
  /// Nothing if the record is missing and no later record repeats its entries.
  std::optional<std::vector<Entry>> entries;
  bool is_sound = false;
  bool is_disputed = false;
  /// Of the record itself or, for a missing one, of the record after it.
  RecordHeader header;
};

class Replayer {
 public:
  Replayer(Media& media, std::function<Result<>(const Entry&)> apply)
      : media_(media),
        geometry_(media.geometry()),
        apply_(std::move(apply)),
        replay_{.end = media.superblock().checkpoint.log},
        newest_(replay_.end.last) {}

  Task<Result<Replay>> run() {
    const std::uint64_t incarnation = media_.superblock().checkpoint.incarnation;
    LogPosition cursor = replay_.end;
    for (bool goes_on = true; goes_on;) {
      RecordScanner scanner(media_, cursor.segment, cursor.offset);
      // The checkpoint's own segment may have had no room for another record.
      goes_on = visited_.empty();
      visited_.insert(cursor.segment);
      while (true) {
        std::optional<Record> record = co_await scanner.next(incarnation);
        if (!record) break;
        if (!belongs(record->header)) continue;
        goes_on = true;
        cursor.next_segment = record->header.next_segment;
        enqueue(scanner, std::move(*record));
        VARVE_CO_TRY(apply_confirmed());
      }
      unreadable_.insert(scanner.unreadable().begin(), scanner.unreadable().end());
      goes_on = goes_on && !visited_.contains(cursor.next_segment);
      cursor = {.segment = cursor.next_segment, .next_segment = cursor.next_segment};
    }
    if (replay_.loss.empty() && tail_is_unreadable()) {
      replay_.loss = "the end of the log cannot be read from the device";
    }
    co_return std::move(replay_);
  }

 private:
  [[nodiscard]] bool belongs(const RecordHeader& header) const {
    const SegmentId following = header.next_segment;
    return header.stream == Stream::log && header.sequence > newest_ &&
           (header.sequence != next(newest_) || !newest_checksum_ ||
            header.previous_checksum == *newest_checksum_) &&
           raw(following) < geometry_.segment_count() && !geometry_.holds_superblock(following) &&
           !visited_.contains(following);
  }

  void enqueue(const RecordScanner& scanner, Record record) {
    const RecordHeader& header = record.header;
    const std::uint64_t missing = raw(header.sequence) - raw(newest_) - 1;
    if (missing > 0) {
      Candidate gap{.sequence = next(newest_), .header = header};
      if (missing == 1)
        gap.entries = decode_entries(record.previous_entries, header.previous_address);
      queue_.push_back(std::move(gap));
    }
    const bool is_sound = std::ranges::all_of(record.entries, [&](const Entry& entry) {
      const auto* write = std::get_if<Write>(&entry);
      return write == nullptr || !write->extent.is_data() ||
             !scanner.chunk_bytes(write->extent.chunk).empty();
    });
    queue_.push_back({header.sequence, std::move(record.entries), is_sound,
                      scanner.halves_differ(header), header});
    newest_ = header.sequence;
    newest_checksum_ = header.checksum;
    synced_ = std::max(synced_, header.synced);
  }

  Result<> apply_confirmed() {
    for (; !queue_.empty(); queue_.pop_front()) {
      const Candidate& candidate = queue_.front();
      if (!replay_.loss.empty()) {
        VARVE_TRY(salvage_moves(candidate));
        continue;
      }
      if (!candidate.is_sound && candidate.sequence > synced_) break;
      if (!candidate.entries) {
        replay_.loss = "several records in a row of the log are damaged";
        continue;
      }
      for (const Entry& entry : *candidate.entries) VARVE_TRY(apply_(entry));
      advance_past(candidate);
    }
    return {};
  }

  /// A copy was durable before its move was logged, so that move holds whatever came before it.
  Result<> salvage_moves(const Candidate& candidate) {
    if (!candidate.entries) return {};
    const SegmentId segment = geometry_.segment_at(candidate.header.address);
    for (const Entry& entry : *candidate.entries) {
      const auto* move = std::get_if<Move>(&entry);
      if (move == nullptr || !move->extent.is_data()) continue;
      VARVE_TRY(apply_(entry));
      // The record must last until a checkpoint holds its moves.
      if (segment != replay_.end.segment && segment != replay_.end.next_segment &&
          (replay_.filled.empty() || replay_.filled.back() != segment)) {
        replay_.filled.push_back(segment);
      }
    }
    return {};
  }

  void advance_past(const Candidate& candidate) {
    const RecordHeader& header = candidate.header;
    const bool was_missing = candidate.sequence != header.sequence;
    const SegmentId segment = geometry_.segment_at(header.address);
    if (segment != replay_.end.segment) {
      replay_.filled.push_back(replay_.end.segment);
      // Only a missing record can have been in the segment between.
      if (segment != replay_.end.next_segment) replay_.filled.push_back(replay_.end.next_segment);
    }
    const std::uint64_t length = was_missing ? 0 : header.record_bytes();
    replay_.end = {segment, raw(header.address) - raw(geometry_.start_of(segment)) + length,
                   header.next_segment, candidate.sequence};
    replay_.bytes += length;
    if (candidate.is_disputed) replay_.disputed.push_back(header);
  }

  /// A block that gives a read error says nothing about whether a flushed record lies there.
  [[nodiscard]] bool tail_is_unreadable() const {
    const DeviceOffset tail = geometry_.start_of(replay_.end.segment) + replay_.end.offset;
    const auto any_in = [&](DeviceOffset start, std::uint64_t length) {
      const auto found = unreadable_.lower_bound(start);
      return found != unreadable_.end() && *found < start + length;
    };
    if (!queue_.empty() && queue_.front().header.sequence == queue_.front().sequence) {
      return any_in(queue_.front().header.address, queue_.front().header.record_bytes());
    }
    const std::uint64_t room = geometry_.segment_bytes - replay_.end.offset;
    const std::uint64_t reach = geometry_.max_record_bytes();
    return any_in(tail, std::min(room, reach)) ||
           (room < reach && any_in(geometry_.start_of(replay_.end.next_segment), reach));
  }

  Media& media_;
  Geometry geometry_;
  std::function<Result<>(const Entry&)> apply_;
  Replay replay_;
  std::deque<Candidate> queue_;
  Sequence newest_;
  std::optional<Checksum> newest_checksum_;
  Sequence synced_{};
  std::set<SegmentId> visited_;
  std::set<DeviceOffset> unreadable_;
};

/// The bytes that the record was written with, as far as its halves still hold them.
Buffer best_version(const RecordHeader& header, const std::vector<Buffer>& versions) {
  Buffer best = Buffer::zeroed(header.record_bytes());
  const std::size_t chunks_end = sizeof header + header.chunk_bytes;
  const std::size_t entries_end = chunks_end + header.entries_bytes + header.previous_entries_bytes;
  for (const Buffer& version : versions) {
    const std::optional<Record> record = decode_record(header, version.bytes());
    if (!record) continue;
    std::memcpy(best.data(), version.data(), entries_end);
    std::memcpy(best.data(), &header, sizeof header);
    for (const Entry& entry : record->entries) {
      const auto* write = std::get_if<Write>(&entry);
      if (write == nullptr || !write->extent.is_data()) continue;
      const Chunk& chunk = write->extent.chunk;
      const std::size_t at = raw(chunk.address) - raw(header.address);
      for (const Buffer& source : versions) {
        const Bytes stored = source.bytes().subspan(at, chunk.stored_bytes);
        if (checksum_of(stored) == chunk.checksum) copy_bytes(stored, best.data() + at);
      }
    }
    return best;
  }
  return {};
}

}  // namespace

Task<Result<Replay>> replay_log(Media& media, std::function<Result<>(const Entry&)> apply) {
  const Checkpoint& checkpoint = media.superblock().checkpoint;
  if (checkpoint.is_final) co_return Replay{.end = checkpoint.log};
  Replayer replayer(media, std::move(apply));
  co_return co_await replayer.run();
}

Task<Result<>> reconcile_record(Media& media, RecordHeader header) {
  const std::vector<std::shared_ptr<Device>> devices = media.trusted();
  std::vector<Buffer> versions;
  for (const std::shared_ptr<Device>& device : devices) {
    const MutableBytes version = versions.emplace_back(header.record_bytes()).bytes();
    std::ignore = co_await read_what_is_left(*device, header.address, version);
  }
  const Buffer best = best_version(header, versions);
  for (std::size_t half = 0; half < devices.size(); ++half) {
    // Only the blocks that are wrong are rewritten: the others may hold synced data.
    for (std::size_t at = 0; at < best.size(); at += kBlockBytes) {
      const Bytes block = best.bytes().subspan(at, kBlockBytes);
      if (std::memcmp(block.data(), versions[half].data() + at, kBlockBytes) == 0) continue;
      const Result<> written = co_await write_fully(*devices[half], header.address + at, block);
      if (!written) media.give_up_on(*devices[half], written.error());
    }
  }
  co_return media.writable();
}

}  // namespace varve
