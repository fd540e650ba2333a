// Moves one snapshot: takes the destination's lease, copies what differs from the base, commits.
//
// The lease's resume token says how far the volumes, in the order of their names, are complete.
// What was sent beyond that point is sent again, which does no harm.
#pragma once

#include <functional>
#include <optional>

#include "nbd/tools/send/endpoint.h"
#include "nbd/tools/send/send.h"

namespace varve {

/// What the transfers of one connection share.
struct SendRoute {
  Endpoint& source;
  Endpoint& destination;
  std::string shard;
  SendTotals& totals;
  const SendObserver& observer;
  /// Asked wherever the work so far is durable.
  std::function<bool()> must_pause;
  /// As in the destination's HistoryReply.
  bool has_lineages = false;
};

class Transfer {
 public:
  enum class Outcome : std::uint8_t { committed, paused };

  /// `base` is the destination's HCE; without one its epoch is zero.
  Transfer(const SendRoute& route, SnapshotInfo base, SnapshotInfo snapshot)
      : route_(route), base_(std::move(base)), snapshot_(std::move(snapshot)) {}
  Transfer(const Transfer&) = delete;
  Transfer& operator=(const Transfer&) = delete;
  ~Transfer() { close_writer(); }

  /// Opens both snapshots, which stay readable from here on, and takes the lease. Fails with
  /// Errc::busy if it is worth looking at both stores again.
  [[nodiscard]] Result<> begin();
  [[nodiscard]] Result<Outcome> run();

 private:
  struct Position {
    std::string volume;
    std::uint64_t offset = 0;

    friend void convert(JsonCodec& codec, Position& self) { codec.row(self.volume, self.offset); }
  };

  [[nodiscard]] Result<std::vector<VolumeShape>> volumes_of(const SnapshotInfo& snapshot);
  [[nodiscard]] Result<ChunkClient> open_source(const std::string& volume,
                                                const SnapshotInfo& snapshot);
  [[nodiscard]] Result<> check_names_are_free();
  [[nodiscard]] Result<> read_destination_base();
  /// Work that was begun before a rename is of no use after it.
  [[nodiscard]] std::uint64_t goal() const;
  [[nodiscard]] Result<> take_lease();
  [[nodiscard]] VolumeShape shape_to_send(VolumeShape volume) const;
  [[nodiscard]] DeltaRequest first_delta(const VolumeShape& volume, bool is_new_clone) const;
  [[nodiscard]] Result<> send_volume(const VolumeShape& volume);
  [[nodiscard]] Result<> connect_volume();
  [[nodiscard]] Result<> send_page(const DeltaReply& page, std::uint64_t size_bytes);
  [[nodiscard]] Result<> pass_on(Blob bundle, std::uint64_t size_bytes);
  [[nodiscard]] Result<> written(const Result<>& outcome) const;
  [[nodiscard]] Result<> commit();
  [[nodiscard]] Result<> pass_on_lineages();
  void close_writer();

  const SendRoute& route_;
  SnapshotInfo base_;
  SnapshotInfo snapshot_;
  /// Never empty, once begin() has succeeded.
  std::vector<VolumeShape> volumes_;
  std::vector<std::string> incomplete_;
  /// The volumes that the destination has in the base, if it knows their lineages.
  std::map<std::string, Lineage> copies_;
  LeaseId lease_{};
  std::vector<std::string> volumes_there_;
  Position position_;
  std::optional<ChunkClient> base_reader_;
  std::optional<ChunkClient> reader_;
  /// While this is open, no other sender can take the lease over.
  std::optional<ChunkClient> writer_;
  std::string connected_volume_;
  std::uint64_t sent_bytes_ = 0;
  std::uint64_t bytes_at_token_ = 0;
  bool is_paused_ = false;
};

}  // namespace varve
