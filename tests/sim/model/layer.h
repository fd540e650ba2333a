// The contents of a volume or of an intent log, as far as they are known.
//
// Each range has a set of choices. There are several where a write may or may not have landed,
// and each sector then holds any one of them. Reading the real thing narrows the set.
#pragma once

#include <absl/container/inlined_vector.h>

#include <functional>
#include <memory>
#include <optional>
#include <vector>

#include "tests/sim/model/source.h"

namespace varve::sim {

inline constexpr std::uint64_t kSectorBytes = 512;
inline constexpr Range kEverything{0, std::uint64_t{1} << 63U};

using Choices = absl::InlinedVector<Source, 1>;

struct Piece {
  Range range;
  Choices choices;
};

/// Empty if the two do not meet.
[[nodiscard]] Range intersect(Range a, Range b);

/// Copies share their pieces until one of them changes.
class Layer {
 public:
  void write(Range range, Source source);
  /// Adds a choice to those that `range` has.
  void maybe_write(Range range, Source source);
  void truncate(std::uint64_t size);
  /// Puts an intent log on top.
  void overlay(const Layer& log);
  /// Afterwards allows whatever either layer allowed.
  void merge(const Layer& other);

  /// Drops the choices that `actual` rules out. Returns the offset of the first part that is left
  /// with none, if any. `beneath` is what an intent log lies on.
  [[nodiscard]] std::optional<std::uint64_t> observe(std::uint64_t offset, Bytes actual,
                                                     const Layer& beneath = {});

  /// Tiles `range`; what was never written has the one choice Source::beneath().
  [[nodiscard]] std::vector<Piece> tile(Range range) const;
  [[nodiscard]] Layer slice(Range range) const;
  /// Ascending, without what was certainly never written.
  [[nodiscard]] const std::vector<Piece>& pieces() const;
  [[nodiscard]] bool is_certainly_written() const;
  [[nodiscard]] std::string describe(std::uint64_t offset) const;

 private:
  /// `tiles` are ascending and adjacent.
  void replace(std::vector<Piece> tiles);

  std::shared_ptr<std::vector<Piece>> pieces_;
};

/// Walks the parts of `range` in which neither layer's choices change.
void zip(const Layer& a, const Layer& b, Range range,
         const std::function<void(Range, const Choices&, const Choices&)>& visit);

}  // namespace varve::sim
