// SIGTERM and SIGINT as something to await.
#pragma once

#include <memory>

#include "iouring/descriptor.h"
#include "iouring/ring.h"

namespace varve {

class StopSignal {
 public:
  /// Blocks both signals in this thread for good. One that comes before wait() is kept for it.
  [[nodiscard]] static Result<std::unique_ptr<StopSignal>> create(Ring& ring);
  StopSignal(Ring& ring, Descriptor signals) : signals_(std::move(signals)), readable_(ring) {}

  /// Returns the number of the next signal, or 0 after cancel(). One caller at a time.
  Task<int> wait();
  void cancel();

 private:
  Descriptor signals_;
  Ring::Operation readable_;
  bool cancelled_ = false;
};

}  // namespace varve
