#include "tests/sim/model/layer.h"

#include <algorithm>

namespace varve::sim {
namespace {

bool has_choice(const Choices& choices, Source source) {
  return std::ranges::find(choices, source) != choices.end();
}

void add_choice(Choices& choices, Source source) {
  if (!has_choice(choices, source)) choices.push_back(source);
}

/// Keeps pieces joined, and leaves out those that say nothing.
void append_piece(std::vector<Piece>& pieces, Piece piece) {
  if (piece.range.length == 0 || piece.choices == Choices{Source::beneath()}) return;
  if (!pieces.empty() && pieces.back().range.end() == piece.range.offset &&
      pieces.back().choices == piece.choices) {
    pieces.back().range.length += piece.range.length;
  } else {
    pieces.push_back(std::move(piece));
  }
}

template <typename Pieces>
auto first_ending_after(Pieces& pieces, std::uint64_t offset) {
  return std::partition_point(pieces.begin(), pieces.end(),
                              [&](const Piece& piece) { return piece.range.end() <= offset; });
}

bool admits(const Layer& layer, std::uint64_t offset, Bytes actual) {
  return std::ranges::all_of(layer.tile({offset, actual.size()}), [&](const Piece& piece) {
    const Bytes part = actual.subspan(piece.range.offset - offset, piece.range.length);
    return std::ranges::any_of(
        piece.choices, [&](Source source) { return source.matches(piece.range.offset, part); });
  });
}

}  // namespace

Range intersect(Range a, Range b) {
  const std::uint64_t begin = std::max(a.offset, b.offset);
  return {begin, std::max(begin, std::min(a.end(), b.end())) - begin};
}

const std::vector<Piece>& Layer::pieces() const {
  static const std::vector<Piece> none;
  return pieces_ ? *pieces_ : none;
}

std::vector<Piece> Layer::tile(Range range) const {
  std::vector<Piece> tiles;
  std::uint64_t at = range.offset;
  for (auto piece = first_ending_after(pieces(), at); piece != pieces().end(); ++piece) {
    const Range part = intersect(piece->range, range);
    if (part.length == 0) break;
    if (at < part.offset) tiles.push_back({{at, part.offset - at}, {Source::beneath()}});
    tiles.push_back({part, piece->choices});
    at = part.end();
  }
  if (at < range.end()) tiles.push_back({{at, range.end() - at}, {Source::beneath()}});
  return tiles;
}

void Layer::replace(std::vector<Piece> tiles) {
  if (tiles.empty()) return;
  if (pieces_.use_count() != 1) pieces_ = std::make_shared<std::vector<Piece>>(pieces());
  const std::uint64_t begin = tiles.front().range.offset;
  const std::uint64_t end = tiles.back().range.end();
  const auto first = first_ending_after(*pieces_, begin);
  auto last = first_ending_after(*pieces_, end);

  std::vector<Piece> fresh;
  if (first != pieces_->end()) {
    append_piece(fresh, {intersect(first->range, {0, begin}), first->choices});
  }
  for (Piece& piece : tiles) append_piece(fresh, std::move(piece));
  if (last != pieces_->end() && last->range.offset < end) {
    append_piece(fresh, {{end, last->range.end() - end}, last->choices});
    ++last;
  }
  pieces_->insert(pieces_->erase(first, last), fresh.begin(), fresh.end());
}

Layer Layer::slice(Range range) const {
  if (range == kEverything) return *this;
  Layer part;
  part.replace(tile(range));
  return part;
}

void Layer::write(Range range, Source source) { replace({{range, {source}}}); }

void Layer::maybe_write(Range range, Source source) {
  std::vector<Piece> tiles = tile(range);
  for (Piece& piece : tiles) add_choice(piece.choices, source);
  replace(std::move(tiles));
}

void Layer::truncate(std::uint64_t size) {
  write({size, kEverything.length - size}, Source::beneath());
}

void Layer::overlay(const Layer& log) {
  if (log.pieces().empty()) return;
  std::vector<Piece> tiles;
  zip(*this, log, kEverything, [&](Range range, const Choices& lower, const Choices& upper) {
    Choices choices = has_choice(upper, Source::beneath()) ? lower : Choices{};
    for (const Source source : upper) {
      if (source != Source::beneath()) add_choice(choices, source);
    }
    tiles.push_back({range, std::move(choices)});
  });
  replace(std::move(tiles));
}

void Layer::merge(const Layer& other) {
  if (pieces_ == other.pieces_) return;
  std::vector<Piece> tiles;
  zip(*this, other, kEverything, [&](Range range, const Choices& ours, const Choices& theirs) {
    tiles.push_back({range, ours});
    for (const Source source : theirs) add_choice(tiles.back().choices, source);
  });
  replace(std::move(tiles));
}

std::optional<std::uint64_t> Layer::observe(std::uint64_t offset, Bytes actual,
                                            const Layer& beneath) {
  std::vector<Piece> narrowed;
  bool changed = false;
  for (const Piece& piece : tile({offset, actual.size()})) {
    const bool is_plain = piece.choices.size() == 1 &&
                          (piece.choices[0] != Source::beneath() || beneath.pieces().empty());
    for (std::uint64_t at = piece.range.offset; at < piece.range.end();) {
      const std::uint64_t sector_end = at - at % kSectorBytes + kSectorBytes;
      const Range part = is_plain ? piece.range : intersect(piece.range, {at, sector_end - at});
      const Bytes seen = actual.subspan(at - offset, part.length);
      Choices left;
      for (const Source source : piece.choices) {
        const bool looks_down = !is_plain && source == Source::beneath();
        if (looks_down ? admits(beneath, at, seen) : source.matches(at, seen)) {
          left.push_back(source);
        }
      }
      if (left.empty()) return at;
      changed = changed || left.size() < piece.choices.size();
      narrowed.push_back({part, std::move(left)});
      at = part.end();
    }
  }
  if (changed) replace(std::move(narrowed));
  return std::nullopt;
}

bool Layer::is_certainly_written() const {
  return std::ranges::any_of(
      pieces(), [](const Piece& piece) { return !has_choice(piece.choices, Source::beneath()); });
}

std::string Layer::describe(std::uint64_t offset) const {
  const Piece piece = tile({offset, kEverything.length - offset}).front();
  std::string text;
  for (const Source source : piece.choices) {
    text += (text.empty() ? "" : " or ") + source.describe();
  }
  return fmt::format("{} up to {}", text, piece.range.end());
}

void zip(const Layer& a, const Layer& b, Range range,
         const std::function<void(Range, const Choices&, const Choices&)>& visit) {
  const std::vector<Piece> left = a.tile(range);
  const std::vector<Piece> right = b.tile(range);
  for (std::size_t i = 0, j = 0; i < left.size() && j < right.size();) {
    const Range part = intersect(left[i].range, right[j].range);
    visit(part, left[i].choices, right[j].choices);
    if (left[i].range.end() == part.end()) ++i;
    if (right[j].range.end() == part.end()) ++j;
  }
}

}  // namespace varve::sim
