// Moves bundles (store/chunk/bundle.h) to and from a Varve server, many at a time. For one thread
// at a time. After a failure it is of no further use.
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

  /// The export to open for the chunks of `disk`, `disk@7` or `disk+9`.
  [[nodiscard]] static std::string export_for(std::string_view plain_name);
  /// Fails with Errc::unsupported, and has written nothing, if the server is not Varve.
  [[nodiscard]] static Result<ChunkClient> open(Link link);

  [[nodiscard]] const wire::VolumeProperties& volume() const { return volume_; }
  [[nodiscard]] std::uint64_t wire_bytes() const { return link_.wire_bytes(); }

  /// Waits only while too many bundles are on their way, so a failure may be an earlier one's.
  /// Bundles that overlap may be applied in any order, unless drain() comes between them.
  [[nodiscard]] Result<> put(Blob bundle);
  /// Waits until every bundle is visible.
  [[nodiscard]] Result<> drain() { return wait_until_puts_are(0); }
  /// Waits until every bundle is durable.
  [[nodiscard]] Result<> flush();

  /// Call it with no bundle on its way. It brings volume() up to date. The client stays usable
  /// after Errc::busy, and after Errc::unsupported, which means that the server does not know the
  /// step.
  [[nodiscard]] Result<> take_import_step(wire::ImportStep step);

  /// Gives `take` bundles that tile the ranges, in order, holes included. They are well formed, but
  /// their chunks are yet to be verified, by unpack_piece() or by the server that they are put to.
  [[nodiscard]] Result<> fetch(const Ranges& ranges, const BundleSink& take);
  [[nodiscard]] Result<> fetch(std::span<const Range> ranges, const BundleSink& take);

 private:
  class Fetch;

  struct Put {
    Blob bundle;
    Link::Ticket ticket{};
  };

  explicit ChunkClient(Link link) : link_(std::move(link)) {}
  [[nodiscard]] Result<> read_properties();
  [[nodiscard]] Result<> wait_until_puts_are(std::size_t count);

  wire::VolumeProperties volume_;
  std::deque<Put> puts_;
  /// Last, so that it is closed before the memory of its requests goes.
  Link link_;
};

}  // namespace varve
