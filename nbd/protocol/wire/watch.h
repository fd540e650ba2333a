// The export `+watch/NAME`, which tells a client that stays attached how the export NAME stands.
//
// A READ of kWatchBytes at 0 gives the state at once. One at kWatchUpdateOffset gives it when it is
// other than the last that was read, or when the server stops.
#pragma once

#include <optional>
#include <string_view>

#include "nbd/protocol/wire/bytes.h"
#include "store/api/reports.h"

namespace varve::wire {

inline constexpr std::string_view kWatchExportPrefix = "+watch/";
inline constexpr std::size_t kWatchBytes = 512;
inline constexpr std::uint64_t kWatchUpdateOffset = kWatchBytes;

struct ExportState {
  std::uint64_t size_bytes = 0;
  bool is_read_only = false;
  Continuity continuity;
  /// As in Disk. A server of the first release gives none.
  std::vector<std::uint64_t> earlier_incarnations;
};

/// `+ID/NAME` is for a client that comes back. If the volume with that id is still there, it
/// takes the place of the one in NAME, and the canonical name says what it is called now.
[[nodiscard]] std::string with_volume_id(VolumeId volume, std::string_view name);
/// Takes `+ID/` off the front, if that is there.
[[nodiscard]] VolumeId take_volume_id(std::string_view& name);

/// Has kWatchBytes.
[[nodiscard]] Message encode_export_state(const ExportState& state);
[[nodiscard]] std::optional<ExportState> parse_export_state(Bytes bytes);

/// `+writer/ID/NAME` is the export NAME for a client that reconnects. Opening it ends the older
/// connection with the same ID and volume. No change of the new connection is applied before the
/// last one that the server has taken from the old.
inline constexpr std::string_view kWriterExportPrefix = "+writer/";
/// `+read-only/NAME` takes no writes, so it can be opened while another client has NAME
/// exclusively.
inline constexpr std::string_view kReadOnlyExportPrefix = "+read-only/";

}  // namespace varve::wire
