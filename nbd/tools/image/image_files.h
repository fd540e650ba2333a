// Checks that a disk image, and each file that it takes data from, is not cut short.
#pragma once

#include <string>

#include "iouring/result.h"
#include "store/api/options.h"

namespace varve {

/// Looks at this one file, and opens no other.
[[nodiscard]] Result<> check_image_file(const std::string& path);
/// Looks at its backing files, data files and extents, as qemu-img lists them.
[[nodiscard]] Result<> check_named_files(const std::string& path, std::string_view driver,
                                         const EventSink& report);

}  // namespace varve
