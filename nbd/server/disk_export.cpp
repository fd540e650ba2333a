#include "nbd/server/disk_export.h"

#include <algorithm>

#include "nbd/server/extents.h"

namespace varve {
namespace {

bool lacks_name(const std::vector<std::string>& names, std::string_view name) {
  return std::ranges::find(names, name) == names.end();
}

Failure too_many_contexts() {
  return fail(Errc::invalid, "ask for at most {} contexts at once", DiskExport::kMaxContexts);
}

}  // namespace

Result<std::unique_ptr<DiskExport>> DiskExport::open(Executor& executor, Store& store,
                                                     const Peer& peer, ExportName name,
                                                     std::function<void()> disconnect) {
  Result<std::unique_ptr<Disk>> disk = store.attach(name);
  if (!disk) return failure_of(disk);
  (*disk)->on_revoke(std::move(disconnect));
  (*disk)->set_client(peer.client());

  name.name = (*disk)->volume_name();
  name.volume = (*disk)->volume();
  const bool is_hce = name.kind == ExportName::Kind::hce;
  if (is_hce) {
    const Result<Epoch> epoch = store.epoch_of(name);
    if (!epoch) return failure_of(epoch);
    name.kind = ExportName::Kind::snapshot;
    name.epoch = *epoch;
  }
  return std::make_unique<DiskExport>(executor, std::move(*disk), std::move(name), is_hce);
}

std::optional<ExportName> DiskExport::subject() const {
  ExportName name = canonical_;
  if (std::string now = disk_->volume_name(); !now.empty()) name.name = std::move(now);
  return name;
}

wire::ExportProperties DiskExport::properties() const {
  namespace flag = wire::export_flag;
  unsigned flags = flag::kHasFlags | flag::kFlush | flag::kFua | flag::kCache;
  flags |= disk_->is_read_only() ? unsigned{flag::kReadOnly}
                                 : unsigned{flag::kTrim | flag::kWriteZeroes | flag::kFastZero};
  if (!name_moves_ && writer_id_.empty()) flags |= flag::kMultiConn;
  return {disk_->size(), static_cast<std::uint16_t>(flags)};
}

std::optional<Operation> DiskExport::counts_as(wire::Command command) const {
  switch (command) {
    case wire::Command::read:
      return Operation::read;
    case wire::Command::write:
      return Operation::write;
    case wire::Command::flush:
      return Operation::flush;
    case wire::Command::trim:
      return Operation::trim;
    case wire::Command::write_zeroes:
      return Operation::zero;
    case wire::Command::cache:
      return Operation::cache;
    case wire::Command::block_status:
      return Operation::block_status;
    case wire::Command::disconnect:
      break;
  }
  return std::nullopt;
}

std::optional<DiskExport::Context> DiskExport::find_context(std::string_view name) {
  if (name == wire::kAllocationContext) return Context{};
  if (!name.starts_with(wire::kDirtyBitmapPrefix)) return std::nullopt;
  name.remove_prefix(wire::kDirtyBitmapPrefix.size());
  if (name.empty()) return std::nullopt;
  const Result<Epoch> since = disk_->hold_snapshot(name);
  if (!since) return std::nullopt;
  return Context{*since};
}

Result<std::vector<std::string>> DiskExport::list_contexts(
    std::span<const std::string_view> queries) {
  const auto asks_for = [queries](std::string_view wildcard) {
    return queries.empty() || std::ranges::find(queries, wildcard) != queries.end();
  };
  std::vector<std::string> names;
  if (asks_for("base:")) names.emplace_back(wire::kAllocationContext);
  const std::optional<Epoch> previous = disk_->previous_snapshot();
  if (previous && (asks_for("qemu:") || asks_for(wire::kDirtyBitmapPrefix))) {
    names.push_back(fmt::format("{}{}", wire::kDirtyBitmapPrefix, raw(*previous)));
  }
  for (const std::string_view query : queries) {
    if (lacks_name(names, query) && find_context(query)) names.emplace_back(query);
    if (names.size() > kMaxContexts) return too_many_contexts();
  }
  return names;
}

Result<std::vector<std::string>> DiskExport::select_contexts(
    std::span<const std::string_view> queries) {
  std::vector<std::string> names;
  selected_.clear();
  for (const std::string_view query : queries) {
    const std::optional<Context> context = find_context(query);
    if (!context || !lacks_name(names, query)) continue;
    if (names.size() == kMaxContexts) return too_many_contexts();
    names.emplace_back(query);
    selected_.push_back(*context);
  }
  return names;
}

Task<Result<std::vector<wire::Extents>>> DiskExport::status(Range range, std::size_t max_extents) {
  if (selected_.empty()) co_return fail(Errc::invalid, "no metadata context is selected");
  // Each run of changes makes a dirty and a clean extent.
  const std::size_t max_runs = std::max<std::size_t>(max_extents / selected_.size() / 2, 2);
  std::vector<wire::Extents> lists;
  for (const Context context : selected_) {
    const Result<RunList> runs = co_await runs_of(context, range, max_runs);
    if (!runs) co_return failure_of(runs);
    lists.push_back(context.since ? dirty_extents(range, *runs) : allocation_extents(range, *runs));
  }
  cut_to_common_length(lists, max_extents == 1);
  co_return lists;
}

// The store may stop early, but some clients stumble over a short reply.
Task<Result<RunList>> DiskExport::runs_of(Context context, Range range, std::size_t max_runs) {
  RunList all;
  all.end = range.offset;
  while (all.end < range.end() && all.runs.size() < max_runs) {
    const Range rest{all.end, range.end() - all.end};
    const std::size_t wanted = max_runs - all.runs.size();
    Task<Result<RunList>> search = context.since ? disk_->changes(*context.since, rest, wanted)
                                                 : disk_->allocation(rest, wanted);
    const Result<RunList> found = co_await search;
    if (!found) co_return failure_of(found);
    VARVE_ASSERT(found->end > all.end);
    all.runs.insert(all.runs.end(), found->runs.begin(), found->runs.end());
    all.end = found->end;
  }
  co_return all;
}

}  // namespace varve
