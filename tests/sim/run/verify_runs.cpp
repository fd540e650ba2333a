// Checks the two answers that come as runs: allocation and changes.
#include <algorithm>

#include "store/api/limits.h"
#include "tests/sim/run/verifier.h"
#include "tests/sim/run/violation.h"

namespace varve::sim {
namespace {

using RunQuery = std::function<Task<Result<RunList>>(Range, std::size_t)>;

/// Asks page by page, checks each page's form, and joins them.
std::vector<Run> collect_runs(Rig& rig, std::uint64_t size, const RunQuery& query,
                              const std::string& what) {
  const auto max_runs = rig.random().one_of<std::size_t>({7, 100, 100'000});
  std::vector<Run> runs;
  for (std::uint64_t at = 0; at < size;) {
    const RunList page = must(rig.run(query({at, size - at}, max_runs)), what);
    require(page.end > at && page.end <= size && page.runs.size() <= max_runs,
            "{}: {} runs from {} to {}", what, page.runs.size(), at, page.end);
    for (const Run& run : page.runs) {
      require(run.range.length > 0 && run.range.offset >= at && run.range.end() <= page.end,
              "{}: the run {}+{} is out of place", what, run.range.offset, run.range.length);
      const bool is_alike = !runs.empty() && runs.back().zero == run.zero &&
                            runs.back().range.end() == run.range.offset;
      require(!is_alike || &run == page.runs.data(), "{}: runs are not joined at {}", what, at);
      if (is_alike) {
        runs.back().range.length += run.range.length;
      } else {
        runs.push_back(run);
      }
      at = run.range.end();
    }
    at = page.end;
  }
  return runs;
}

void require_zeroes(const Layer& contents, Range range, const std::string& what) {
  for (const Piece& piece : contents.tile(range)) {
    require(std::ranges::any_of(piece.choices,
                                [&](Source source) { return source.is_zero(piece.range); }),
            "{}: {}+{} is called a hole, and holds data", what, piece.range.offset,
            piece.range.length);
  }
}

template <typename Test>
bool any_pair(const Choices& left, const Choices& right, Test test) {
  return std::ranges::any_of(left, [&](Source a) {
    return std::ranges::any_of(right, [&](Source b) { return test(a, b); });
  });
}

std::uint64_t whole_blocks(std::uint64_t bytes) {
  return (bytes + kDiffBlockBytes - 1) / kDiffBlockBytes * kDiffBlockBytes;
}

/// Every diff block of `run` must touch a byte whose mapping may differ.
void require_remapped(const Layer& before, const Layer& after, Range run, const std::string& what) {
  std::uint64_t justified = run.offset;
  // Where a volume has shrunk, its last block changed by losing its end.
  const Range blocks{run.offset, whole_blocks(run.length)};
  zip(before, after, blocks, [&](Range part, const Choices& old, const Choices& fresh) {
    const bool remapped = any_pair(old, fresh, [](Source a, Source b) { return !a.maps_like(b); });
    if (remapped && part.offset < justified + kDiffBlockBytes) {
      justified = whole_blocks(part.end());
    }
  });
  require(justified >= run.end(), "{}: the block at {} is reported, and did not change", what,
          justified);
}

void require_alike(const Layer& before, const Layer& after, Range gap, const std::string& what) {
  zip(before, after, gap, [&](Range part, const Choices& old, const Choices& fresh) {
    require(any_pair(old, fresh, [&](Source a, Source b) { return a.reads_like(b, part); }),
            "{}: the change at {}+{} is left out", what, part.offset, part.length);
  });
}

}  // namespace

void verify_allocation(Rig& rig, Disk& disk, const Layer& contents, const std::string& name) {
  const std::string what = "the allocation of " + name;
  const RunQuery query = [&](Range range, std::size_t most) {
    return disk.allocation(range, most);
  };
  std::uint64_t at = 0;
  for (const Run& run : collect_runs(rig, disk.size(), query, what)) {
    require(run.range.offset == at, "{} has a gap at {}", what, at);
    at = run.range.end();
    if (run.zero) {
      require_zeroes(contents, run.range, what);
      continue;
    }
    for (const Piece& piece : contents.tile(run.range)) {
      require(std::ranges::any_of(piece.choices, &Source::is_data),
              "{}: {}+{} is called data, and is a hole", what, piece.range.offset,
              piece.range.length);
    }
  }
  require(at == disk.size(), "{} ends at {}", what, at);
}

bool verify_changes(Rig& rig, Disk& disk, const Layer& contents, Epoch since, const Layer& before,
                    const std::string& name) {
  const std::string what = fmt::format("the diff of {} against {}", name, raw(since));
  const RunQuery query = [&](Range range, std::size_t most) {
    return disk.changes(since, range, most);
  };
  const std::vector<Run> runs = collect_runs(rig, disk.size(), query, what);
  std::uint64_t at = 0;
  for (const auto& [range, zero] : runs) {
    require(range.offset % kDiffBlockBytes == 0 &&
                (range.end() % kDiffBlockBytes == 0 || range.end() == disk.size()),
            "{}: {}+{} is not whole blocks", what, range.offset, range.length);
    require_alike(before, contents, {at, range.offset - at}, what);
    require_remapped(before, contents, range, what);
    if (zero) require_zeroes(contents, range, what);
    at = range.end();
  }
  require_alike(before, contents, {at, disk.size() - at}, what);
  return !runs.empty();
}

}  // namespace varve::sim
