// A server's figures, in the text format of Prometheus. docs/metrics.md lists them.
#pragma once

#include <string>

#include "nbd/server/traffic.h"
#include "store/store.h"

namespace varve {

/// Forces no checkpoint, so the bytes of a volume are as of the last one.
Task<std::string> expose_metrics(Store& store, Activity activity);

}  // namespace varve
