#include "nbd/tools/image/allocation_tables.h"

#include <algorithm>
#include <bit>

#include "nbd/protocol/wire/bytes.h"
#include "nbd/tools/image/header_fields.h"

namespace varve {
namespace {

constexpr std::uint64_t kImageSector = 512;
/// qemu opens no image with a longer table.
constexpr std::uint64_t kMaxTableBytes = 128 * kMiB;

/// A directory of tables, whose entries point to clusters.
struct TwoLevels {
  std::uint64_t disk_bytes = 0;
  std::uint64_t cluster_bytes = 0;
  std::uint64_t directory_offset = 0;
  std::uint64_t table_entries = 0;
  std::size_t directory_width = 8;
  std::size_t table_width = 8;
  /// Gives zero for a table that is not allocated.
  std::function<std::uint64_t(const HeaderFields& entry)> table_offset;
  /// `length` is how much of the cluster lies within the disk.
  std::function<void(const HeaderFields& entry, std::uint64_t length)> visit;
};

class TableWalk {
 public:
  TableWalk(std::uint64_t file_bytes, const ReadImageBytes& read)
      : file_bytes_(file_bytes), read_(read), budget_(saturating_sum(file_bytes, kMiB)) {}

  Result<NeededLengths> run() {
    const std::string bytes = load(0, std::min(file_bytes_, kImageSector));
    const HeaderFields header(bytes);
    if (header.has(0, "QFI\xfb") && header.big(4, 4) == 1) {
      qcow(header);
    } else if (header.has(0, "QFI\xfb")) {
      qcow2(header);
    } else if (header.has(0, std::string_view("QED\0", 4))) {
      qed(header);
    } else if (header.has(0, "KDMV")) {
      vmdk(header);
    } else if (header.has(0, "COWD")) {
      walk(vmdk_levels(header.little(12, 4), header.little(16, 4), header.little(20, 4), 4096));
    } else if (header.has(64, "\x7f\x10\xda\xbe")) {
      need(header.little(344, 4), header.little(388, 4) * header.little(376, 4));
    }
    VARVE_TRY(outcome_);
    return needed_;
  }

 private:
  void need(std::uint64_t offset, std::uint64_t length) {
    needed_.image_bytes = std::max(needed_.image_bytes, saturating_sum(offset, length));
  }

  /// Empty if the file does not have all of it.
  std::string load(std::uint64_t offset, std::uint64_t length) {
    need(offset, length);
    if (!outcome_ || saturating_sum(offset, length) > file_bytes_) return "";
    if (length > std::min(budget_, kMaxTableBytes)) {
      outcome_ = fail(Errc::corrupt, "its tables overlap or are too large");
      return "";
    }
    budget_ -= length;
    std::string bytes(length, '\0');
    outcome_ = read_(offset, std::as_writable_bytes(std::span(bytes)));
    return bytes;
  }

  void walk(const TwoLevels& levels) {
    const std::uint64_t span = saturating_product(levels.table_entries, levels.cluster_bytes);
    if (span < kImageSector || levels.disk_bytes == 0) return;
    const std::uint64_t tables = ((levels.disk_bytes - 1) / span) + 1;
    const std::string directory = load(levels.directory_offset, tables * levels.directory_width);
    for (std::size_t i = 0; i < directory.size() / levels.directory_width; ++i) {
      const std::uint64_t offset = levels.table_offset(
          HeaderFields(std::string_view(directory).substr(i * levels.directory_width)));
      if (offset == 0) continue;
      const std::string table = load(offset, levels.table_entries * levels.table_width);
      std::uint64_t left = levels.disk_bytes - (i * span);
      for (std::size_t at = 0; at < table.size() && left > 0; at += levels.table_width) {
        const std::uint64_t length = std::min(left, levels.cluster_bytes);
        levels.visit(HeaderFields(std::string_view(table).substr(at)), length);
        left -= length;
      }
    }
  }

  void qcow(const HeaderFields& header) {
    const std::uint64_t bits = header.byte(32);
    if (bits < 9 || bits > 16 || header.byte(33) > 13) return;
    const auto visit = [&](const HeaderFields& entry, std::uint64_t length) {
      const std::uint64_t word = entry.big(0, 8);
      if (word >> 63U != 0) {
        need(word % (1UL << (63 - bits)), (word >> (63 - bits)) % (1UL << bits));
      } else if (word != 0) {
        need(word, length);
      }
    };
    walk({.disk_bytes = header.big(24, 8),
          .cluster_bytes = 1UL << bits,
          .directory_offset = header.big(40, 8),
          .table_entries = 1UL << header.byte(33),
          .table_offset = [](const HeaderFields& entry) { return entry.big(0, 8); },
          .visit = visit});
  }

  void qcow2(const HeaderFields& header) {
    constexpr std::uint64_t kOffsetMask = 0x00ff'ffff'ffff'fe00;
    const std::uint64_t bits = header.big(20, 4);
    if (bits < 9 || bits > 21) return;
    const std::uint64_t features = header.big(4, 4) >= 3 ? header.big(72, 8) : 0;
    const bool has_subclusters = (features & 16U) != 0;
    std::uint64_t& data_end = (features & 4U) != 0 ? needed_.data_file_bytes : needed_.image_bytes;
    const auto visit = [&](const HeaderFields& entry, std::uint64_t length) {
      const std::uint64_t word = entry.big(0, 8);
      if ((word >> 62U & 1U) != 0) {
        // The entry tells only in which sector a compressed cluster ends.
        const std::uint64_t shift = 70 - bits;
        const std::uint64_t more_sectors = (word >> shift) % (1UL << (bits - 8));
        need(((word % (1UL << shift) / kImageSector) + more_sectors) * kImageSector, 1);
        return;
      }
      if (has_subclusters) {
        const std::uint64_t used = std::bit_width(entry.big(12, 4));
        length = std::min(length, used << (bits - 5));
      }
      const bool is_zero = word == 0 || (word & 1U) != 0 || length == 0;
      if (!is_zero) data_end = std::max(data_end, (word & kOffsetMask) + length);
    };
    const std::size_t width = has_subclusters ? 16 : 8;
    walk({.disk_bytes = header.big(24, 8),
          .cluster_bytes = 1UL << bits,
          .directory_offset = header.big(40, 8),
          .table_entries = (1UL << bits) / width,
          .table_width = width,
          .table_offset = [](const HeaderFields& entry) { return entry.big(0, 8) & kOffsetMask; },
          .visit = visit});
  }

  void qed(const HeaderFields& header) {
    const auto visit = [this](const HeaderFields& entry, std::uint64_t length) {
      if (entry.little(0, 8) > 1) need(entry.little(0, 8), length);
    };
    walk({.disk_bytes = header.little(48, 8),
          .cluster_bytes = header.little(4, 4),
          .directory_offset = header.little(40, 8),
          .table_entries = header.little(4, 4) * header.little(8, 4) / 8,
          .table_offset = [](const HeaderFields& entry) { return entry.little(0, 8); },
          .visit = visit});
  }

  /// The first three count sectors.
  TwoLevels vmdk_levels(std::uint64_t disk, std::uint64_t grain, std::uint64_t directory,
                        std::uint64_t table_entries) {
    const auto offset = [](const HeaderFields& entry) { return entry.little(0, 4) * kImageSector; };
    return {.disk_bytes = saturating_product(disk, kImageSector),
            .cluster_bytes = saturating_product(grain, kImageSector),
            .directory_offset = saturating_product(directory, kImageSector),
            .table_entries = table_entries,
            .directory_width = 4,
            .table_width = 4,
            .table_offset = offset,
            .visit = [this, offset](const HeaderFields& entry, std::uint64_t length) {
              if (offset(entry) > kImageSector) need(offset(entry), length);
            }};
  }

  void vmdk(const HeaderFields& header) {
    std::uint64_t directory = header.little(56, 8);
    if (directory == ~std::uint64_t{}) {
      // An image that was written as a stream names its directory in its last sector but one.
      const std::string footer = load(file_bytes_ - std::min(file_bytes_, kKiB), kImageSector);
      if (!footer.starts_with("KDMV")) {
        need(file_bytes_, kKiB);
        return;
      }
      directory = HeaderFields(footer).little(56, 8);
    }
    TwoLevels levels =
        vmdk_levels(header.little(12, 8), header.little(20, 8), directory, header.little(44, 4));
    std::uint64_t last_grain = 0;
    if (const bool is_compressed = (header.byte(10) & 1U) != 0; is_compressed) {
      levels.visit = [&](const HeaderFields& entry, std::uint64_t /*length*/) {
        last_grain = std::max(last_grain, entry.little(0, 4) * kImageSector);
      };
    }
    walk(levels);
    if (last_grain <= kImageSector) return;
    constexpr std::uint64_t kMarkerBytes = 12;
    const std::string marker = load(last_grain, kMarkerBytes);
    need(last_grain + kMarkerBytes, HeaderFields(marker).little(8, 4));
  }

  std::uint64_t file_bytes_;
  const ReadImageBytes& read_;
  /// The tables of a sound image are, together, no longer than its file.
  std::uint64_t budget_;
  NeededLengths needed_;
  Result<> outcome_;
};

}  // namespace

Result<NeededLengths> find_needed_lengths(std::uint64_t file_bytes, const ReadImageBytes& read) {
  return TableWalk(file_bytes, read).run();
}

}  // namespace varve
