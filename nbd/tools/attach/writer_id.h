// The id with which a device opens `+writer/ID/NAME`.
//
// A device gets the id that an earlier device of this host had for the same export, once that is
// detached. So attaching again shuts out the writes that the earlier device left in the network.
#pragma once

#include <string>

#include "iouring/descriptor.h"

namespace varve {

struct WriterId {
  std::string text;
  /// Keeps other processes from choosing the id. Hold it until a device's owner contains the id.
  Descriptor reservation;
};

/// Gives an id that is in the owner of no device.
[[nodiscard]] WriterId choose_writer_id(const std::string& store, const std::string& name);

}  // namespace varve
