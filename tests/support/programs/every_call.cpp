// Makes every call of the first release's write-back library, and prints what it sees. It must
// compile against the header of every release.
//
//   varve-every-call URI URI
//
// Afterwards the first volume starts with "a\0c\0" and the second with "unit".

#include <varve/write_back.h>

#include <array>
#include <chrono>
#include <cstddef>
#include <iostream>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace {

using varve::client::Change;
using varve::client::Options;
using varve::client::Statistics;
using varve::client::Status;
using varve::client::WriteBackCache;

std::span<const std::byte> bytes_of(std::string_view text) {
  return std::as_bytes(std::span(text));
}

void report(std::string_view call, const Status& status) {
  std::cout << call << ": " << static_cast<int>(status.code) << '\n';
  std::cerr << status.message << '\n';
}

/// The caller provides the memory for these, so the library must agree on their sizes.
void report_layout() {
  std::cout << "sizes:";
  for (const std::size_t size : {sizeof(Status), sizeof(Options), sizeof(Change),
                                 sizeof(Statistics), sizeof(WriteBackCache)}) {
    std::cout << ' ' << size;
  }
  std::cout << '\n';
}

void change(WriteBackCache& cache) {
  report("write", cache.write(0, 0, bytes_of("abcd")));
  report("zero", cache.zero(0, 1, 1));
  report("trim", cache.trim(0, 3, 1));
  const std::array unit{Change::write(1, 0, bytes_of("unit")), Change::zero(0, 4096, 4096)};
  report("apply", cache.apply(unit));
  report("sync of one volume", cache.sync(1));
  report("sync", cache.sync());
  report("write beyond the end", cache.write(0, cache.size(0), bytes_of("x")));
}

void inspect(WriteBackCache& cache) {
  std::string text(4, '?');
  report("read", cache.read(1, 0, std::as_writable_bytes(std::span(text))));
  const Statistics statistics = cache.statistics();
  std::cout << text << ", size " << cache.size(1) << ", cached " << statistics.cached_bytes
            << ", batches " << statistics.batches << ", logical " << statistics.logical_bytes
            << ", epoch " << statistics.epoch << '\n';
}

}  // namespace

int main(int count, char** words) {
  const std::vector<std::string> uris(words + 1, words + count);
  report_layout();
  WriteBackCache first;
  report("open with too small a cache", first.open(uris, {.cache_bytes = 1}));
  const Status opened = first.open(uris, {.cache_bytes = std::size_t{4} << 20U,
                                          .max_age = std::chrono::hours(1),
                                          .timeout = std::chrono::minutes(1),
                                          .lease = std::chrono::seconds(30),
                                          .keep_snapshots = true});
  report("open", opened);
  if (!opened) return 1;
  WriteBackCache cache(std::move(first));
  change(cache);
  first = std::move(cache);
  inspect(first);
  const Status closed = first.close();
  report("close", closed);
  return closed ? 0 : 1;
}
