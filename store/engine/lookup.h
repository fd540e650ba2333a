// Finds what a user's names stand for, or says what there is instead.
#pragma once

#include "iouring/result.h"
#include "store/api/names.h"
#include "store/epoch/catalog.h"

namespace varve {

/// A live volume. The empty name stands for the only one.
[[nodiscard]] Result<Volume*> find_volume(const Catalog& catalog, const std::string& name);
/// The shard of the volume with this name, or else the shard with it.
[[nodiscard]] Result<Shard*> find_shard(const Catalog& catalog, const std::string& name);

/// The kept snapshot that the part after `@` stands for.
[[nodiscard]] Result<Epoch> find_snapshot(const Shard& shard, const ExportName& name);

struct VolumeAt {
  Volume* volume = nullptr;
  Epoch epoch{};
};

/// A volume, even a removed one, in a kept snapshot.
[[nodiscard]] Result<VolumeAt> find_volume_at(Catalog& catalog, const ExportName& name);

}  // namespace varve
