// Empties a segment by moving what is live in it. The segment's own records, or pages, say what it
// held; the index says what of that is still used.
//
// Invariants:
// - The segment is closed, so no table of recent writes points into it.
// - Nothing is moved without being verified.
#pragma once

#include "store/epoch/catalog.h"
#include "store/index/index.h"
#include "store/index/window.h"
#include "store/log/record_scanner.h"
#include "store/log/record_stream.h"
#include "store/space/budget.h"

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
    BudgetSource budget;
    /// Whether the cleaner may stop to pack cold data harder.
    std::function<bool()> has_time;
  };

  explicit Cleaner(Parts parts) : parts_(std::move(parts)) {}

  /// Both return false if they stopped for want of space. A segment that damage keeps from emptying
  /// is marked as stuck.
  Task<Result<bool>> clean(SegmentId segment);
  /// Moves one chunk, whose stored bytes the caller has verified.
  Task<Result<bool>> move_chunk(Write write, Bytes stored);

  [[nodiscard]] std::uint64_t cleaned_segments() const { return cleaned_segments_; }
  [[nodiscard]] std::uint64_t cleaned_bytes() const { return cleaned_bytes_; }

 private:
  using Windows = std::map<std::pair<OwnerId, WindowId>, Window>;
  /// Gives a chunk's verified stored bytes, or none.
  using ChunkSource = std::function<Bytes(const Chunk&)>;

  /// A run of a chunk that is still used, and the chunk that takes its place.
  struct Move {
    Write from;
    Write to;
  };

  Task<Result<bool>> clean_pages(SegmentId segment);
  Task<Result<bool>> clean_chunks(SegmentId segment);
  Task<Result<bool>> move_entries(const RecordScanner& scanner, const std::vector<Entry>& entries);
  Task<Result<bool>> move_writes(const ChunkSource& source, std::span<const Write> writes);
  /// Every extent of the index that points to the chunk of `write`.
  std::vector<Extent*> users_of(Transaction& transaction, Windows& windows,
                                const Write& write) const;
  /// True if recent writes cover the extent, so that the next checkpoint frees it unmoved.
  [[nodiscard]] bool is_overwritten(VolumeId id, const Extent& extent) const;
  /// The verified chunks of the writes that are used, packed harder if there is cause and time.
  Task<std::vector<ColdChunk>> chunks_to_move(const ChunkSource& source,
                                              std::span<const Write> writes,
                                              const std::vector<std::vector<Extent>>& used);
  void copy_out(const Write& write, const PackedChunk& whole, const std::vector<Extent>& used,
                std::vector<Move>& moves);

  Parts parts_;
  /// The segment at hand still has overwritten extents.
  bool has_left_overwritten_ = false;
  std::uint64_t cleaned_segments_ = 0;
  std::uint64_t cleaned_bytes_ = 0;
};

}  // namespace varve
