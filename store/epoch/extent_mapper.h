// Finds where a view has data, and where two views differ. It reads only the index.
#pragma once

#include <functional>

#include "store/api/reports.h"
#include "store/epoch/view.h"
#include "store/index/index.h"

namespace varve {

/// Says what a Disk shows at this instant, or why it shows nothing any more.
using ViewSource = std::function<Result<View>()>;

/// Windows in which two views may differ, kept between calls because clients ask one run at a time.
struct ChangedWindows {
  /// What the list is good for: the two epochs, and the volume's revision where that matters.
  std::tuple<Epoch, Epoch, std::uint64_t> stamp;
  WindowRange covered;
  std::set<WindowId> windows;
};

class ExtentMapper {
 public:
  ExtentMapper(Executor& executor, const Catalog& catalog, Index& index, ViewSource view)
      : executor_(executor), catalog_(catalog), index_(index), view_(std::move(view)) {}

  Task<Result<RunList>> allocation(Range range, std::size_t max_runs);
  /// The runs in which a clone does not show its origin.
  Task<Result<RunList>> own_runs(Range range, std::size_t max_runs);
  /// The cost follows the windows that were written between the two epochs.
  Task<Result<RunList>> changes(Epoch since, Range range, std::size_t max_runs,
                                ChangedWindows& known);

 private:
  /// Runs `attempt(transaction, view)` on the view of the moment.
  Task<Result<>> with_view(std::function<void(Transaction&, View)> attempt);
  Task<Result<ChangedWindows>> find_changed(Epoch since, WindowRange windows, std::size_t most);

  Executor& executor_;
  const Catalog& catalog_;
  Index& index_;
  ViewSource view_;
};

}  // namespace varve
