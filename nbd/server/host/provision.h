// What `serve --create` makes.
#pragma once

#include "nbd/server/host/service.h"
#include "nbd/server/host/store_opener.h"

namespace varve {

/// The size of a sparse store for volumes of this size in all: four times as much, to leave room
/// for snapshots, but at least 4 GiB, and no more than the host's file system or 8 TiB.
[[nodiscard]] std::uint64_t default_store_bytes(std::uint64_t volume_bytes,
                                                std::uint64_t host_bytes);

/// Like open_store(). If the plan has volumes, a path that is missing or blank is formatted first,
/// unless the real store may only be out of sight.
[[nodiscard]] Result<std::unique_ptr<Store>> open_or_make_store(Ring& ring, const ServePlan& plan,
                                                                const HostOptions& host);

Task<Result<>> make_missing_volumes(Store& store, const ServePlan& plan, const EventSink& report);

}  // namespace varve
