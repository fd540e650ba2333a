#include "store/media/identity.h"

namespace varve {
namespace {

bool has_another_fingerprint(const Superblock& superblock, const Device& device) {
  return superblock.record_of(superblock.self)->fingerprint.differs_from(device.fingerprint());
}

/// Keeps the end, which says most, and cuts no character in two.
std::string shortened(const std::string& path) {
  constexpr std::string_view kEllipsis = "...";
  if (path.size() <= kMaxParentPathBytes) return path;
  std::size_t start = path.size() - (kMaxParentPathBytes - kEllipsis.size());
  while (start < path.size() && (static_cast<unsigned char>(path[start]) & 0xc0U) == 0x80U) ++start;
  return std::string(kEllipsis) + path.substr(start);
}

}  // namespace

Task<bool> is_copy(const Superblock& superblock, const Device& device, const OpenOptions& options) {
  if (has_another_fingerprint(superblock, device)) co_return true;
  const HalfRecord& recorded = *superblock.record_of(superblock.self);
  if (device.is_named(recorded.path) || !options.peek_half) co_return false;

  // It has been moved, unless the original is still where it was.
  const Result<std::unique_ptr<Device>> there = options.peek_half(recorded.path);
  if (!there) {
    co_return there.error().code == Errc::not_permitted && !recorded.fingerprint.is_known();
  }
  const SuperblockScan scan = co_await scan_superblocks(**there);
  if (!scan.newest) co_return false;
  const Superblock& original = *scan.newest;
  if (original.id != superblock.id || original.self != superblock.self) co_return false;
  co_return !has_another_fingerprint(original, **there);
}

void fork_identity(Superblock& superblock, std::vector<HalfRecord> records,
                   Parent::Relation relation, const std::string& parent_path) {
  std::ranges::sort(records, {}, &HalfRecord::id);
  Blob seed;
  Encoder out(seed);
  out.fixed(superblock.id);
  out.fixed(superblock.checkpoint.incarnation);
  for (const HalfRecord& record : records) {
    out.fixed(record.fingerprint);
    out.text(record.path);
  }
  for (std::uint64_t& word : superblock.id) {
    word = raw(checksum_of(seed));
    out.fixed(word);
  }
  superblock.halves = std::move(records);
  superblock.parent = Parent{relation, shortened(parent_path), superblock.time};
}

}  // namespace varve
