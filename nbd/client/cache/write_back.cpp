#include "varve/write_back.h"

#include "nbd/client/cache/open_cache.h"

namespace varve::client {
namespace {

Status status_of(const Result<>& outcome) {
  if (outcome) return {};
  const auto& [code, message] = outcome.error();
  if (code == Errc::invalid) return {Status::Code::invalid, message};
  if (code == Errc::no_space) return {Status::Code::no_space, message};
  return {code == Errc::exists ? Status::Code::conflict : Status::Code::unavailable, message};
}

Status not_open() { return {Status::Code::invalid, "the cache is not open"}; }

}  // namespace

struct WriteBackCache::Parts : OpenCache {};

WriteBackCache::WriteBackCache() = default;
WriteBackCache::WriteBackCache(WriteBackCache&& other) noexcept = default;

WriteBackCache& WriteBackCache::operator=(WriteBackCache&& other) noexcept {
  const WriteBackCache old(std::move(*this));
  parts_ = std::move(other.parts_);
  return *this;
}

WriteBackCache::~WriteBackCache() { std::ignore = close(); }

Status WriteBackCache::open(const std::vector<std::string>& uris, const Options& options) {
  if (parts_) return {Status::Code::invalid, "the cache is open already"};
  auto parts = std::make_unique<Parts>();
  return status_of(parts->open(uris, options).map([&] { parts_ = std::move(parts); }));
}

Status WriteBackCache::close() {
  const std::unique_ptr<Parts> parts = std::move(parts_);
  return parts ? status_of(parts->sync(std::nullopt)) : Status{};
}

std::uint64_t WriteBackCache::size(Volume volume) const {
  return parts_ ? parts_->size(volume) : 0;
}

Status WriteBackCache::read(Volume volume, std::uint64_t offset, std::span<std::byte> into) {
  return parts_ ? status_of(parts_->read(volume, offset, into)) : not_open();
}

Status WriteBackCache::apply(std::span<const Change> unit) {
  return parts_ ? status_of(parts_->apply(unit)) : not_open();
}

Status WriteBackCache::write(Volume volume, std::uint64_t offset,
                             std::span<const std::byte> bytes) {
  const Change change = Change::write(volume, offset, bytes);
  return apply({&change, 1});
}

Status WriteBackCache::zero(Volume volume, std::uint64_t offset, std::uint64_t length) {
  const Change change = Change::zero(volume, offset, length);
  return apply({&change, 1});
}

Status WriteBackCache::trim(Volume volume, std::uint64_t offset, std::uint64_t length) {
  return zero(volume, offset, length);
}

Status WriteBackCache::sync() {
  return parts_ ? status_of(parts_->sync(std::nullopt)) : not_open();
}

Status WriteBackCache::sync(Volume volume) {
  return parts_ ? status_of(parts_->sync(volume)) : not_open();
}

Statistics WriteBackCache::statistics() const {
  return parts_ ? parts_->statistics() : Statistics{};
}

}  // namespace varve::client
