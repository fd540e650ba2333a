// Applies one load of cache.py to some servers, and prints the seconds and the bytes that it took.
//
//   varve-bench-cache burst|sustained|updates|flushed COUNT SYNC_EVERY URI...

#include <libnbd.h>

#include <algorithm>
#include <iostream>
#include <random>
#include <stdexcept>

#include "varve/write_back.h"

namespace {

using varve::client::Change;
using varve::client::WriteBackCache;
using Clock = std::chrono::steady_clock;

constexpr std::size_t kLeastWriteBytes = 1024;
constexpr std::size_t kMostWriteBytes = 65'536;
constexpr std::size_t kRecordBytes = 128;

void need(const varve::client::Status& status) {
  if (!status) throw std::runtime_error(status.message);
}

void need_of_libnbd(std::int64_t result) {
  if (result < 0) throw std::runtime_error(nbd_get_error());
}

class Load {
 public:
  Load(std::size_t count, std::vector<std::string> uris) : count_(count), uris_(std::move(uris)) {
    // Half of each 4 KiB is compressible, as in the other benchmarks.
    for (std::size_t i = 0; i < data_.size(); ++i) {
      if (i % 4096 < 2048) data_[i] = static_cast<std::byte>(random_());
    }
  }

  /// Writes of 1 to 64 KiB, at any offset of any volume.
  void write(const varve::client::Options& options, bool times_the_sync) {
    WriteBackCache cache;
    need(cache.open(uris_, options));
    const Clock::time_point began = Clock::now();
    for (std::size_t i = 0; i < count_; ++i) {
      const std::size_t volume = random_() % uris_.size();
      const auto data =
          piece(std::uniform_int_distribution(kLeastWriteBytes, kMostWriteBytes)(random_));
      need(cache.write(volume, random_() % (cache.size(volume) - data.size()), data));
    }
    if (times_the_sync) need(cache.sync());
    report(began);
    need(cache.close());
  }

  /// Each is one record on every volume, as an atomic unit.
  void update(std::size_t sync_every) {
    WriteBackCache cache;
    need(cache.open(uris_));
    const Clock::time_point began = Clock::now();
    for (std::size_t done = 1; done <= count_; ++done) {
      std::vector<Change> unit(uris_.size());
      for (std::size_t i = 0; i < unit.size(); ++i) {
        unit[i] = Change::write(i, record_in(cache.size(i)), piece(kRecordBytes));
      }
      need(cache.apply(unit));
      if (done % sync_every == 0 || done == count_) need(cache.sync());
    }
    report(began);
  }

  /// The same records over plain NBD: written to all servers at once, and then flushed on all.
  void update_and_flush() {
    std::vector<std::shared_ptr<nbd_handle>> servers;
    for (const std::string& uri : uris_) {
      need_of_libnbd(
          nbd_connect_uri(servers.emplace_back(nbd_create(), nbd_close).get(), uri.c_str()));
    }
    const auto on_all = [&servers](const auto& start) {
      std::vector<std::int64_t> cookies(servers.size());
      std::ranges::transform(servers, cookies.begin(),
                             [&](const auto& nbd) { return start(nbd.get()); });
      for (std::size_t i = 0; i < servers.size(); ++i) await(servers[i].get(), cookies[i]);
    };
    const Clock::time_point began = Clock::now();
    for (std::size_t done = 0; done < count_; ++done) {
      on_all([this](nbd_handle* nbd) {
        const std::uint64_t offset = record_in(static_cast<std::uint64_t>(nbd_get_size(nbd)));
        return nbd_aio_pwrite(nbd, piece(kRecordBytes).data(), kRecordBytes, offset, {}, 0);
      });
      on_all([](nbd_handle* nbd) { return nbd_aio_flush(nbd, {}, 0); });
    }
    report(began);
  }

 private:
  static void await(nbd_handle* nbd, std::int64_t cookie) {
    need_of_libnbd(cookie);
    int state = 0;
    while ((state = nbd_aio_command_completed(nbd, static_cast<std::uint64_t>(cookie))) == 0) {
      need_of_libnbd(nbd_poll(nbd, -1));
    }
    need_of_libnbd(state);
  }

  std::span<const std::byte> piece(std::size_t length) {
    bytes_ += length;
    return std::span(data_).subspan(random_() % (data_.size() - length), length);
  }
  std::uint64_t record_in(std::uint64_t size) {
    return random_() % (size / kRecordBytes) * kRecordBytes;
  }
  void report(Clock::time_point began) const {
    std::cout << std::chrono::duration<double>(Clock::now() - began).count() << ' ' << bytes_
              << '\n';
  }

  std::size_t count_;
  std::vector<std::string> uris_;
  std::mt19937_64 random_{1};
  std::vector<std::byte> data_ = std::vector<std::byte>(std::size_t{16} << 20U);
  std::uint64_t bytes_ = 0;
};

}  // namespace

int main(int count, char** words) try {
  if (count < 5) throw std::invalid_argument("run this through bench/run cache");
  const std::string kind = words[1];
  const std::size_t requests = std::stoul(words[2]);
  Load load(requests, {words + 4, words + count});
  if (kind == "burst") {
    load.write({.cache_bytes = 2 * requests * kMostWriteBytes, .max_age = std::chrono::hours(1)},
               false);
  } else if (kind == "sustained") {
    load.write({}, true);
  } else if (kind == "updates") {
    load.update(std::stoul(words[3]));
  } else {
    load.update_and_flush();
  }
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
