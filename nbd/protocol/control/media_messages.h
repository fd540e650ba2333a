// The commands that verify a store and manage its mirror.
#pragma once

#include "nbd/protocol/control/field_types.h"

namespace varve {

/// Comes any number of times before the reply of a long command.
struct ProgressMessage {
  std::uint64_t done_bytes = 0;
  std::uint64_t total_bytes = 0;
  VARVE_FIELDS(done_bytes, total_bytes)
};

struct CheckReply {
  CheckReport report;
  std::vector<HalfInfo> copies;
  VARVE_FIELDS(report, copies)
};

struct CheckRequest {
  VARVE_REQUEST("check", CheckReply)
};

struct ScrubRequest {
  VARVE_REQUEST("scrub", CheckReply)
};

struct MirrorAttachRequest {
  AbsolutePath path;
  bool force = false;
  VARVE_REQUEST("mirror attach", StoreInfo, path, force)
};

struct MirrorDetachRequest {
  AbsolutePath path;
  VARVE_REQUEST("mirror detach", StoreInfo, path)
};

}  // namespace varve
