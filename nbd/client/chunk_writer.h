// Packs plain bytes into bundles, on all cores, and puts them to a server. For one thread at a
// time.
//
// The codec is that of the volume's mode. Where that is `auto`, it follows the data, the processor
// and the link.
#pragma once

#include "nbd/client/chunk_client.h"
#include "nbd/client/codec_tuner.h"
#include "nbd/client/ordered_work.h"

namespace varve {

/// What one write may have. Both are well within the limits of store/chunk/bundle.h.
inline constexpr std::uint64_t kMaxBlockBytes = kMiB;
inline constexpr std::size_t kMaxBlockPieces = 4096;

struct PlainPiece {
  Range range;
  /// Points at the range's first byte. Null for a hole, which may have any length.
  std::shared_ptr<const std::byte> data;
};

/// Ascending and disjoint.
using PlainPieces = std::vector<PlainPiece>;

/// Neighbouring pieces are joined, so that they make whole chunks.
[[nodiscard]] Blob pack_pieces(const CodecSettings& settings, const PlainPieces& pieces,
                               Blob storage = {});

class ChunkWriter {
 public:
  /// `packing` replaces the volume's.
  explicit ChunkWriter(ChunkClient& client, std::optional<Packing> packing = {})
      : client_(client), packing_(packing) {}

  /// For the next bundle. Asks the server about the volume's mode, if it has not lately and nothing
  /// is on its way.
  [[nodiscard]] Result<CodecTuner::Choice> choose_codec();
  /// Waits only while too much is on its way. `done` is as for ChunkClient::put().
  [[nodiscard]] Result<> write(PlainPieces pieces, ChunkClient::Done done = {});
  [[nodiscard]] bool is_idle() const { return packing_queue_.empty() && client_.is_idle(); }
  /// Waits until the oldest write, or an earlier request of the client, has got a step further.
  [[nodiscard]] Result<> advance();
  /// Waits until every write is visible, and ends the threads.
  [[nodiscard]] Result<> drain();
  /// Forgets the writes that are being packed, and returns when their memory is no longer read.
  void abandon();

 private:
  using Clock = std::chrono::steady_clock;

  struct Bundle {
    Blob bytes;
    CodecTuner::Packed cost;
  };
  struct Queued {
    ChunkClient::Done done;
    bool is_alone = false;
  };

  [[nodiscard]] static Bundle pack(const CodecTuner::Choice& choice, const PlainPieces& pieces,
                                   Blob storage);
  [[nodiscard]] Result<> put_next();
  /// Runs a call of the client, and tells the tuner what the link has done meanwhile.
  [[nodiscard]] Result<> use_link(const std::function<Result<>()>& call);

  ChunkClient& client_;
  std::optional<Packing> packing_;
  CodecTuner tuner_;
  Clock::time_point mode_known_at_ = Clock::now();
  /// When the link was last used.
  Clock::time_point used_at_ = Clock::now();
  std::deque<Queued> packing_queue_;
  std::optional<OrderedWork<Bundle>> workers_;
};

}  // namespace varve
