// A store that a command has opened in its own process, because no server has it. Calls block.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "nbd/server/control/controller.h"
#include "nbd/server/host/store_opener.h"

namespace varve {

class LocalStore {
 public:
  /// With `read` the store is never started, and nothing is written.
  enum class Mode : std::uint8_t { read, write };

  /// Fails like open_store(). Call close() before destroying the result. `unwanted_half` is a path
  /// that the command gives up, so it does not matter if that has diverged.
  /// The store adds its warnings and errors to `warnings`, which must outlive it.
  [[nodiscard]] static Result<std::unique_ptr<LocalStore>> open(
      Ring& ring, const std::string& path, Mode mode, std::vector<std::string>& warnings,
      const std::string& unwanted_half = "");
  LocalStore(Ring& ring, std::unique_ptr<Store> store, const EventSink& report,
             ControllerOptions options)
      : ring_(ring),
        store_(std::move(store)),
        scheduler_(ring, *store_, {.report = report}),
        controller_(ring, *store_, scheduler_, std::move(options)) {}

  [[nodiscard]] std::string execute(const std::string& request,
                                    std::function<void(std::string)> on_progress);

  [[nodiscard]] Store& store() { return *store_; }
  [[nodiscard]] Controller& controller() { return controller_; }

  [[nodiscard]] bool is_idle() const { return store_->is_idle(); }
  [[nodiscard]] bool has_old_format() const { return store_->info().format < kFormatVersion; }
  /// Waits until all that can be reclaimed has been.
  [[nodiscard]] Result<> await_idle();
  [[nodiscard]] Result<> close();

 private:
  Ring& ring_;
  std::unique_ptr<Store> store_;
  Scheduler scheduler_;
  Controller controller_;
};

}  // namespace varve
