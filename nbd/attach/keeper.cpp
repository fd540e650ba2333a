#include "nbd/attach/keeper.h"

#include <poll.h>

#include <random>

#include "nbd/wire/protocol.h"
#include "store/api/names.h"

namespace varve {
namespace {

constexpr std::size_t kDeviceSockets = 4;
constexpr int kRetryMilliseconds = 50;
/// A device that is being detached loses its sockets before it loses its owner.
constexpr std::chrono::seconds kDetachTime{1};

}  // namespace

Result<> Keeper::attach() {
  Result<ExportWatch> watch = ExportWatch::open(plan_.store, plan_.name);
  if (!watch) return failure_of(watch);
  Result<std::vector<Descriptor>> sockets = watch->open_sockets(kDeviceSockets);
  if (!sockets) return failure_of(sockets);
  plan_.name = watch->name();
  known_ = watch->state();
  if (known_.size_bytes < 512) {
    return fail(Errc::invalid, "{} is smaller than a sector; grow it with 'varve resize'",
                quote(plan_.name));
  }
  terms_ = {fmt::format("{}{:08x} {}", kKeeperMark, std::random_device()(), plan_.name),
            known_.size_bytes, watch->export_flags(), plan_.request_time, plan_.reconnect_time};
  if (plan_.read_only) terms_.export_flags |= wire::export_flag::kReadOnly;
  return kernel_.connect(terms_, *sockets).map([&](NbdDevice device) {
    device_ = device;
    sockets_ = std::move(*sockets);
    watch_.emplace(std::move(*watch)).ask_for_news();
  });
}

bool Keeper::writes() const { return (terms_.export_flags & wire::export_flag::kReadOnly) == 0; }

void Keeper::tell(Severity severity, std::string_view text) const {
  report_(severity, fmt::format("{} ({}) {}", device_.path(), quote(plan_.name), text));
}

bool Keeper::is_whole() const { return watch_ && dead_ == 0 && sockets_.size() >= kDeviceSockets; }

void Keeper::await_news() {
  std::vector<pollfd> waiting;
  waiting.reserve(sockets_.size() + 2);
  for (const Descriptor& socket : sockets_) waiting.push_back({socket.get(), POLLRDHUP, 0});
  waiting.push_back({kernel_.news_descriptor(), POLLIN, 0});
  waiting.push_back({watch_ ? watch_->news_descriptor() : -1, POLLIN, 0});
  ::poll(waiting.data(), waiting.size(), is_whole() ? -1 : kRetryMilliseconds);

  for (std::size_t i = 0; i < sockets_.size(); ++i) {
    if (waiting[i].revents != 0) sockets_[i] = Descriptor();
  }
  std::erase_if(sockets_, [](const Descriptor& socket) { return !socket; });
  dead_ += std::min(kernel_.take_dead_sockets(device_), kDeviceSockets - dead_);
  if (!watch_ || waiting.back().revents == 0) return;
  if (watch_->take_news()) {
    known_ = watch_->state();
  } else {
    watch_.reset();
  }
}

Result<> Keeper::reconnect() {
  Result<ExportWatch> watch = ExportWatch::open(plan_.store, plan_.name);
  if (!watch) return failure_of(watch);
  VARVE_TRY(check_continues(known_, watch->state(), writes()));
  Result<std::vector<Descriptor>> sockets = watch->open_sockets(dead_);
  if (!sockets) return failure_of(sockets);
  if (device_.owner() != terms_.owner) return {};
  if (dead_ > 0) VARVE_TRY(kernel_.replace_sockets(device_, terms_.owner, *sockets));
  dead_ = 0;
  std::ranges::move(*sockets, std::back_inserter(sockets_));
  known_ = watch->state();
  watch_.reset();
  watch_.emplace(std::move(*watch)).ask_for_news();
  return {};
}

Result<> Keeper::mend() {
  if (!broken_since_) broken_since_ = Clock::now();
  const Clock::duration broken_for = Clock::now() - *broken_since_;
  if (watch_ && (dead_ == 0 || broken_for < kDetachTime)) return {};
  if (!std::exchange(has_told_of_break_, true)) {
    tell(Severity::warning, "has lost a connection to its server; requests wait for a new one");
  }
  Result<> outcome = reconnect();
  if (outcome || outcome.error().code != Errc::closed) return outcome;
  if (broken_for <= plan_.reconnect_time) return {};
  return fail(Errc::closed, "the server stayed away for {} s", plan_.reconnect_time.count());
}

void Keeper::grow() {
  terms_.size_bytes = known_.size_bytes;
  const Result<> grown = kernel_.resize(device_, terms_.owner, terms_.size_bytes);
  tell(grown ? Severity::info : Severity::warning,
       grown ? fmt::format("has grown to {} bytes", terms_.size_bytes)
             : fmt::format("keeps its size: {}", grown.error().message));
}

Result<> Keeper::run() {
  for (; device_.owner() == terms_.owner; await_news()) {
    // While one socket works, the server is the same and there is no cause to give up.
    if (const Result<> mended = is_whole() ? Result<>() : mend(); !mended && sockets_.empty()) {
      if (device_.owner() != terms_.owner) break;
      std::ignore = kernel_.disconnect(device_);
      return fail(
          mended.error().code,
          "{} ({}) is disconnected, and its requests fail: {}; unmount it, attach the export "
          "again, and check its file system",
          device_.path(), quote(plan_.name), mended.error().message);
    }
    if (!is_whole()) continue;
    broken_since_.reset();
    if (std::exchange(has_told_of_break_, false)) tell(Severity::info, "is connected again");
    if (known_.size_bytes > terms_.size_bytes) grow();
  }
  return {};
}

}  // namespace varve
