// Copies an opened image into a volume, for `varve import`.
#pragma once

#include "nbd/tools/image/source.h"
#include "nbd/tools/session/session.h"

namespace varve {

struct ImportArguments {
  static constexpr std::string_view kCommand = "import";
  Name volume;
  std::string image;
  std::optional<CompressionChoice> compress;
  OptionalName shard;
  bool raw = false;
  bool allow_backing = false;
  bool force = false;
};

/// Of an import or an export.
struct ImageTotals {
  std::string name;
  std::uint64_t size_bytes = 0;
  std::uint64_t logical_bytes = 0;
  std::uint64_t wire_bytes = 0;
  /// Only for an import.
  std::optional<bool> created;
  VARVE_FIELDS(name, size_bytes, logical_bytes, wire_bytes, created)
};

/// Returns the totals once the copy is durable. After a failure or a signal, a volume that held
/// nothing is empty or gone again; any other is left marked as incomplete.
[[nodiscard]] Result<ImageTotals> import_image(Session& session, const ImportArguments& arguments,
                                               ImageSource& source);

}  // namespace varve
