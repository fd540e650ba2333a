// Moves bundles (store/chunk/bundle.h) to and from a Varve server, many at a time. For one thread
// at a time. After a call has failed it is of no further use.
//
//   source.fetch(ranges, [&](Blob bundle) { return destination.put(std::move(bundle)); });
//   destination.flush();
#pragma once

#include <deque>
#include <functional>

#include "nbd/client/link.h"
#include "nbd/protocol/wire/chunks.h"
#include "store/chunk/bundle.h"

namespace varve {

class ChunkClient {
 public:
  /// Gives the next range, or nothing at the end. Ranges of any length, inside the volume.
  using Ranges = std::function<Result<std::optional<Range>>()>;
  using BundleSink = std::function<Result<>(Blob bundle)>;
  /// These are told how a request has ended, in the order of the requests. What they return is the
  /// outcome of the call in which that happens.
  using Done = std::function<Result<>(const Result<>& stored)>;
  using Got = std::function<Result<>(const Result<Bytes>& bundle)>;

  /// The export to open for the chunks of `disk`, `disk@7` or `disk+9`.
  [[nodiscard]] static std::string export_for(std::string_view plain_name);
  /// Fails with Errc::unsupported, and has written nothing, if the server is not Varve.
  [[nodiscard]] static Result<ChunkClient> open(Link link);

  [[nodiscard]] const wire::VolumeProperties& volume() const { return volume_; }
  /// True if the volume would easily fit into the store without compression.
  [[nodiscard]] bool has_room() const { return has_room_; }
  /// Brings volume() and has_room() up to date. Call it with no request on its way.
  [[nodiscard]] Result<> read_properties();
  /// The name of the export behind the chunks, as the server knows it.
  [[nodiscard]] std::string plain_name() const;
  [[nodiscard]] std::uint64_t wire_bytes() const { return link_.wire_bytes(); }
  /// Of the bundles that the server has acknowledged.
  [[nodiscard]] std::uint64_t stored_bytes() const { return stored_bytes_; }

  /// Waits only while too many requests are on their way, so a failure may be an earlier one's.
  /// Bundles that overlap may be applied in any order, unless drain() comes between them.
  [[nodiscard]] Result<> put(Blob bundle, Done done = {});
  /// Asks for one bundle as in fetch(), and waits as put() does. The ranges ascend, and keep to
  /// kMaxQueryRanges and kMaxQueryBytes.
  [[nodiscard]] Result<> get(std::vector<Range> ranges, Got got);
  /// The memory of a bundle that has been stored, or none. Fresh memory would have to be faulted
  /// in.
  [[nodiscard]] Blob take_spent_bundle() { return std::exchange(spent_, {}); }
  [[nodiscard]] bool is_idle() const { return pending_.empty(); }
  [[nodiscard]] Result<> finish_oldest();
  /// Waits until every bundle is visible.
  [[nodiscard]] Result<> drain();
  /// Drops the connection, and the requests that are on their way.
  void abandon();
  /// Waits until every bundle is durable.
  [[nodiscard]] Result<> flush();

  /// Call it with no bundle on its way. It brings volume() up to date. The client stays usable
  /// after Errc::busy, and after Errc::unsupported, which means that the server does not know the
  /// step.
  [[nodiscard]] Result<> take_import_step(wire::ImportStep step);

  /// Fails with Errc::busy if another client has the volume exclusively, or this one was evicted.
  [[nodiscard]] Result<> ask_to_write();

  /// Gives `take` bundles that tile the ranges, in order, holes included. They are well formed, but
  /// their chunks are yet to be verified, by unpack_piece() or by the server that they are put to.
  [[nodiscard]] Result<> fetch(const Ranges& ranges, const BundleSink& take);
  [[nodiscard]] Result<> fetch(std::span<const Range> ranges, const BundleSink& take);
  /// True if the volume is one hole. If not, this object is of no further use.
  [[nodiscard]] Result<bool> is_blank();

 private:
  class Fetch;

  /// A put if it has no ranges.
  struct Pending {
    Blob request;
    std::vector<Range> ranges;
    Buffer answer;
    Result<Link::Ticket> written;
    Result<Link::Ticket> read;
    Done done;
    Got got;

    [[nodiscard]] std::size_t weight() const;
  };

  explicit ChunkClient(Link link) : link_(std::move(link)) {}
  /// Why the server has refused the latest step or bundle that it did refuse. May be empty.
  [[nodiscard]] Result<std::string> read_obstacle();
  [[nodiscard]] Result<> submit(Pending request);
  [[nodiscard]] Result<Bytes> await_answer(const Pending& query);

  wire::VolumeProperties volume_;
  bool has_room_ = false;
  /// The latest hole that the server has pointed out.
  Range hole_;
  std::uint64_t stored_bytes_ = 0;
  Blob spent_;
  std::deque<Pending> pending_;
  std::size_t weight_ = 0;
  /// Last, so that it is closed before the memory of its requests goes.
  Link link_;
};

}  // namespace varve
