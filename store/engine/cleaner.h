// Empties a segment by moving what is live in it. The segment's own records, or pages, say what it
// held; the index says what of that is still used.
//
// Chunks are copied first, and the index is repointed later, for many segments at once.
//
// Invariants:
// - A victim is closed, so no table of recent writes points into it.
// - Nothing is moved without being verified.
// - No row of the index changes between a copy and its repointing, and there is space for that.
#pragma once

#include <absl/container/inlined_vector.h>

#include "store/engine/move_log.h"
#include "store/epoch/catalog.h"
#include "store/index/version_scan.h"
#include "store/log/record_scanner.h"

namespace varve {

/// A chunk that the cleaner is about to move.
struct ColdChunk {
  /// What is to be moved: at first the verified chunk, and then perhaps a smaller one in `room`.
  PackedChunk packed;
  /// Nothing if it is to stay as it is.
  std::optional<CodecSettings> settings;
  Blob room;
};

class Cleaner {
 public:
  struct Parts {
    Executor& executor;
    Media& media;
    Segments& segments;
    Index& index;
    const Catalog& catalog;
    RecordStream& output;
    MoveLog& move_log;
    BudgetSource budget;
    /// Whether the cleaner may stop to pack cold data harder.
    std::function<bool()> has_time;
    /// How many moves may wait to be repointed.
    std::size_t max_moves = 0;
  };

  /// Gives a chunk's verified stored bytes, or none.
  using ChunkSource = std::function<Bytes(const Chunk&)>;

  explicit Cleaner(Parts parts) : parts_(std::move(parts)) {}

  /// These return false if they stopped for want of space. Call finish() before any other work,
  /// even after an error. clean() takes the first segment, and starts to read those after it.
  Task<Result<bool>> clean(std::span<const SegmentId> victims);
  /// Moves the chunk of each version, in this order. No two may have the same.
  Task<Result<bool>> move(const ChunkSource& source, std::span<const DataVersion> versions);
  /// Gives neighbouring versions one new chunk, which holds all their bytes.
  Task<Result<bool>> join(const PackedChunk& packed, std::span<const DataVersion> versions);
  /// Repoints the index. A segment that damage has kept from emptying is marked as stuck.
  Task<Result<>> finish();

  [[nodiscard]] std::uint64_t cleaned_segments() const { return cleaned_segments_; }
  [[nodiscard]] std::uint64_t cleaned_bytes() const { return cleaned_bytes_; }

 private:
  /// The extents of the index that point to one chunk.
  using Users = absl::InlinedVector<Move, 1>;

  struct Victim {
    Victim(Executor& executor, Media& media, SegmentId segment)
        : scanner(media, segment, 0), reading(executor) {
      reading.spawn(scanner.load_view());
    }

    RecordScanner scanner;
    TaskGroup reading;
  };

  Task<Result<>> repoint_moves();
  Task<Result<bool>> clean_pages(SegmentId segment);
  Task<Result<bool>> clean_chunks(SegmentId segment);
  Task<Result<bool>> move_writes(const ChunkSource& source, std::span<const Write> writes);
  Task<Result<bool>> move_few(const ChunkSource& source, std::span<const Write> writes);
  [[nodiscard]] Users users_of(Transaction& transaction, const Write& write) const;
  /// True if recent writes hide the extent for good, so that it needs no chunk any more.
  [[nodiscard]] bool is_overwritten(VolumeId id, const Extent& extent) const;
  /// The verified chunks of the writes that are used, packed harder if there is cause and time.
  Task<std::vector<ColdChunk>> chunks_to_move(const ChunkSource& source,
                                              std::span<const Write> writes,
                                              const std::vector<Users>& users);
  [[nodiscard]] bool has_space_for(std::uint64_t bytes) const;
  /// Appends a chunk that holds `range`, and notes the move of each user within that.
  void append(const Write& write, Range range, const PackedChunk& packed, const Users& users);
  void copy_out(const Write& write, const PackedChunk& whole, const Users& users);

  Parts parts_;
  std::map<SegmentId, Victim> victims_;
  /// What finish() has to do.
  std::vector<Move> moves_;
  std::vector<SegmentId> emptied_;
  std::uint64_t cleaned_segments_ = 0;
  std::uint64_t cleaned_bytes_ = 0;
};

}  // namespace varve
