#include "store/epoch/import_marks.h"

namespace varve {

bool is_incomplete_at(const Catalog& catalog, const Volume& volume, Epoch epoch) {
  for (const Volume* layer = &volume;;) {
    const auto later = layer->import_marks.upper_bound(epoch);
    if (later != layer->import_marks.begin()) return std::prev(later)->second;
    if (!layer->origin) return false;
    epoch = layer->origin->epoch;
    layer = &catalog.volumes.at(layer->origin->volume);
  }
}

void mark_staging(const Catalog& catalog, Volume& volume, bool is_incomplete) {
  const Epoch staging = volume.shard->staging;
  volume.import_marks.erase(staging);
  if (is_incomplete_at(catalog, volume, staging) == is_incomplete) return;
  volume.import_marks[staging] = is_incomplete;
}

}  // namespace varve
