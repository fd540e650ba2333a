// How long a disk image's file must be, by the tables that say where its data lies.
//
// qemu reads what lies past the end of a file as zeroes, and `qemu-img check` misses many such
// cuts. It does notice them in VHDX and VHD, so those formats are left to it.
#pragma once

#include <functional>

#include "iouring/buffer.h"
#include "iouring/result.h"

namespace varve {

struct NeededLengths {
  std::uint64_t image_bytes = 0;
  /// For a qcow2 image that keeps its data in another file.
  std::uint64_t data_file_bytes = 0;
};

/// Fills all of `into`. It is asked only for what lies within the file.
using ReadImageBytes = std::function<Result<>(std::uint64_t offset, MutableBytes into)>;

/// Knows qcow2, qcow, QED, VDI and sparse VMDK. Another format, or a header that qemu would refuse,
/// needs nothing. The work is bounded by the size of the file.
[[nodiscard]] Result<NeededLengths> find_needed_lengths(std::uint64_t file_bytes,
                                                        const ReadImageBytes& read);

}  // namespace varve
