// Stands in for a target and keeps nothing. Formatting it shows whether the engine accepts a
// layout, before the target's old contents are given up.
#pragma once

#include <algorithm>

#include "iouring/device.h"

namespace varve {

class NullDevice final : public Device {
 public:
  NullDevice(std::string name, std::uint64_t size) : name_(std::move(name)), size_(size) {}

  [[nodiscard]] const std::string& name() const override { return name_; }
  [[nodiscard]] std::uint64_t size() const override { return size_; }
  [[nodiscard]] std::uint32_t read_alignment() const override { return 1; }
  [[nodiscard]] bool is_thin() const override { return false; }

  Task<Result<std::size_t>> read(std::uint64_t /*offset*/, MutableBytes into) override {
    std::ranges::fill(into, std::byte{});
    co_return into.size();
  }
  Task<Result<std::size_t>> write(std::uint64_t /*offset*/, Bytes from) override {
    co_return from.size();
  }
  Task<Result<>> sync() override { co_return Result<>(); }
  Task<Result<>> reserve(std::uint64_t /*offset*/, std::uint64_t /*length*/) override {
    return sync();
  }
  Task<Result<>> discard(std::uint64_t /*offset*/, std::uint64_t /*length*/) override {
    return sync();
  }
  Task<Result<>> grow(std::uint64_t /*size*/) override { return sync(); }

 private:
  std::string name_;
  std::uint64_t size_;
};

}  // namespace varve
