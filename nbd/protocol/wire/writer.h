// The export `+writer/ID/NAME`, which is the export NAME for a client that reconnects.
//
// Opening it ends the older connection with the same ID and volume. No change of the new connection
// is applied before the last one that the server has taken from the old.
#pragma once

#include <string_view>

namespace varve::wire {

inline constexpr std::string_view kWriterExportPrefix = "+writer/";

}  // namespace varve::wire
