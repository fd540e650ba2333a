// What a simulation went through, so that a test can demand that it went somewhere.
#pragma once

#include <cstdint>
#include <map>
#include <string>

namespace varve::sim {

class Tally {
 public:
  static constexpr const char* kPowerCuts = "power cuts";

  void count(const std::string& event, std::uint64_t times = 1) { events_[event] += times; }
  [[nodiscard]] std::uint64_t operator[](const std::string& event) const {
    const auto found = events_.find(event);
    return found == events_.end() ? 0 : found->second;
  }
  [[nodiscard]] const std::map<std::string, std::uint64_t>& events() const { return events_; }

 private:
  std::map<std::string, std::uint64_t> events_;
};

}  // namespace varve::sim
