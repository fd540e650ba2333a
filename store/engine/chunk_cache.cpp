#include "store/engine/chunk_cache.h"

namespace varve {

std::uint64_t ChunkCache::Entry::memory_bytes() const {
  constexpr std::uint64_t kOverheadBytes = 224;
  return stored->size() + kOverheadBytes;
}

std::shared_ptr<const Blob> ChunkCache::read(const Extent& extent) {
  const auto found = slots_.find(key_of(extent.chunk));
  if (found == slots_.end()) return nullptr;
  Entry& entry = *found->second;
  entry.read_bytes += extent.range.length;
  Queue& from = entry.is_proven ? proven_ : probation_;
  entry.is_proven = entry.is_proven || entry.read_bytes > extent.chunk.logical_bytes;
  if (entry.is_proven) {
    from.bytes -= entry.memory_bytes();
    proven_.bytes += entry.memory_bytes();
    proven_.entries.splice(proven_.entries.end(), from.entries, found->second);
  }
  return entry.stored;
}

bool ChunkCache::misses_again(const Chunk& chunk) {
  Checksum& slot = missed_[raw(chunk.checksum) % missed_.size()];
  return std::exchange(slot, chunk.checksum) == chunk.checksum;
}

void ChunkCache::insert(const Chunk& chunk, Bytes stored, std::uint64_t read_bytes) {
  const auto [slot, is_new] = slots_.try_emplace(key_of(chunk));
  if (!is_new) return;
  slot->second = probation_.entries.insert(
      probation_.entries.end(),
      {slot->first, std::make_shared<const Blob>(stored.begin(), stored.end()), read_bytes});
  probation_.bytes += slot->second->memory_bytes();
  shrink();
}

void ChunkCache::shrink() {
  if (slots_.empty()) return;
  for (const std::uint64_t limit = limit_(); bytes() > limit;) {
    // Probation keeps room for what is read ahead.
    Queue& queue = probation_.bytes > limit / 2 ? probation_ : proven_;
    queue.bytes -= queue.entries.front().memory_bytes();
    slots_.erase(queue.entries.front().key);
    queue.entries.pop_front();
  }
}

}  // namespace varve
