#include "nbd/client/chunk_client.h"

#include <array>

namespace varve {
namespace {

constexpr std::size_t kMaxBundlesInFlight = 8;

/// True if the bundle is well formed, and covers the ranges and nothing else.
bool tiles(Bytes bundle, std::span<const Range> ranges) {
  std::vector<Range> wanted;
  std::vector<Range> covered;
  const auto add = [](std::vector<Range>& runs, Range range) {
    if (runs.empty() || runs.back().end() != range.offset) runs.push_back({range.offset, 0});
    runs.back().length += range.length;
  };
  for (const Range range : ranges) add(wanted, range);
  BundleDecoder decoder(bundle);
  while (const std::optional<BundlePiece> piece = decoder.next()) add(covered, piece->range);
  return decoder.ok() && covered == wanted;
}

}  // namespace

/// One call of fetch().
class ChunkClient::Fetch {
 public:
  Fetch(Link& link, const Ranges& ranges) : link_(link), ranges_(ranges) {}

  Result<> run(const BundleSink& take) {
    Result<> outcome = pump(take);
    if (!queries_.empty()) link_.abandon();
    return outcome;
  }

 private:
  struct PendingQuery {
    std::vector<Range> ranges;
    /// Empty if the one range is known to be a hole, and so was not asked for.
    wire::Message query;
    Buffer answer;
    Result<Link::Ticket> asked;
    Result<Link::Ticket> answered;
  };

  Result<> pump(const BundleSink& take) {
    while (true) {
      while (queries_.size() < kMaxBundlesInFlight && !(is_at_end_ && rest_.length == 0)) {
        VARVE_TRY(ask());
      }
      if (queries_.empty()) return {};
      Result<Blob> bundle = await(queries_.front());
      if (!bundle) return failure_of(bundle);
      queries_.pop_front();
      VARVE_TRY(take(std::move(*bundle)));
    }
  }

  Result<> refill() {
    while (rest_.length == 0 && !is_at_end_) {
      const Result<std::optional<Range>> range = ranges_();
      if (!range) return failure_of(range);
      is_at_end_ = !range->has_value();
      rest_ = range->value_or(Range{});
    }
    return {};
  }

  Range take_until(std::uint64_t end) {
    const Range taken = between(rest_.offset, std::min(end, rest_.end()));
    rest_ = between(taken.end(), rest_.end());
    return taken;
  }

  Result<> ask() {
    VARVE_TRY(refill());
    if (rest_.offset >= hole_.offset && intersection(rest_, hole_).length >= kMaxQueryBytes) {
      queries_.push_back({.ranges = {take_until(hole_.end())}});
      return {};
    }
    std::vector<Range> ranges;
    for (std::uint64_t room = kMaxQueryBytes;
         rest_.length > 0 && ranges.size() < kMaxQueryRanges;) {
      // A cut inside a window could split a chunk.
      const std::uint64_t end =
          rest_.length <= room ? rest_.end() : round_down(rest_.offset + room, kWindowBytes);
      if (end <= rest_.offset || (!ranges.empty() && rest_.offset < ranges.back().end())) break;
      room -= ranges.emplace_back(take_until(end)).length;
      VARVE_TRY(refill());
    }
    if (ranges.empty()) return {};
    PendingQuery& pending = queries_.emplace_back(
        PendingQuery{ranges, wire::encode_query(ranges),
                     Buffer(wire::kAnswerHeaderBytes + max_bundle_bytes(ranges))});
    pending.asked = link_.start_write(wire::kQueryOffset, pending.query);
    pending.answered = link_.start_read(wire::kBundleOffset, pending.answer.bytes());
    return {};
  }

  Result<Blob> await(const PendingQuery& pending) {
    if (pending.query.empty()) {
      BundleEncoder hole;
      hole.add({.range = pending.ranges.front()});
      return hole.take();
    }
    VARVE_TRY(link_.wait(pending.asked));
    VARVE_TRY(link_.wait(pending.answered));
    const Bytes answer = pending.answer.bytes();
    const std::optional<wire::AnswerHeader> header = wire::parse_answer_header(answer);
    const Bytes bundle =
        answer.subspan(wire::kAnswerHeaderBytes, header ? header->bundle_bytes : 0);
    if (!header || !tiles(bundle, pending.ranges)) {
      return fail(Errc::corrupt, "the server sent other chunks than were requested, near byte {}",
                  pending.ranges.front().offset);
    }
    if (header->hole_ahead.length > 0) hole_ = header->hole_ahead;
    return Blob(bundle.begin(), bundle.end());
  }

  Link& link_;
  const Ranges& ranges_;
  /// What has not been asked for of the latest range.
  Range rest_;
  bool is_at_end_ = false;
  Range hole_;
  std::deque<PendingQuery> queries_;
};

std::string ChunkClient::export_for(std::string_view plain_name) {
  return fmt::format("{}{}", wire::kChunkExportPrefix, plain_name);
}

Result<ChunkClient> ChunkClient::open(Link link) {
  ChunkClient client(std::move(link));
  VARVE_TRY(client.read_properties());
  return client;
}

Result<> ChunkClient::read_properties() {
  // Some servers give their disk to any name, and a bundle would be written onto it.
  std::array<std::byte, 512> answer{};
  if (link_.size() == wire::kChunkExportBytes) {
    VARVE_TRY(link_.wait(link_.start_read(wire::kBundleOffset, answer)));
  }
  const std::optional<wire::AnswerHeader> header = wire::parse_answer_header(answer);
  if (!header) {
    return fail(Errc::unsupported, "that NBD server is not Varve; give the URI of a 'varve serve'");
  }
  volume_ = header->volume;
  return {};
}

Result<> ChunkClient::take_import_step(wire::ImportStep step) {
  const std::array request{static_cast<std::byte>(step)};
  const Result<> sent = link_.wait(link_.start_write(wire::kImportOffset, request));
  if (!sent && sent.error().code == Errc::invalid) {
    return fail(Errc::unsupported, "the server is too old to track the progress of an import");
  }
  VARVE_TRY(sent);
  std::array<std::byte, 512> answer{};
  VARVE_TRY(link_.wait(link_.start_read(wire::kImportOffset, answer)));
  const std::string_view obstacle = wire::text_of(answer);
  if (obstacle.front() == '\0') return read_properties();
  return fail(Errc::busy, "{}", obstacle.substr(0, obstacle.find('\0')));
}

Result<> ChunkClient::wait_until_puts_are(std::size_t count) {
  for (; puts_.size() > count; puts_.pop_front()) {
    if (const Result<> stored = link_.wait(puts_.front().ticket); !stored) {
      link_.abandon();
      return stored;
    }
  }
  return {};
}

Result<> ChunkClient::put(Blob bundle) {
  if (bundle.empty()) return {};
  const Result<Link::Ticket> ticket = link_.start_write(wire::kBundleOffset, bundle);
  if (!ticket) return failure_of(ticket);
  puts_.push_back({std::move(bundle), *ticket});
  return wait_until_puts_are(kMaxBundlesInFlight);
}

Result<> ChunkClient::flush() {
  VARVE_TRY(drain());
  return link_.flush();
}

Result<> ChunkClient::fetch(const Ranges& ranges, const BundleSink& take) {
  return Fetch(link_, ranges).run(take);
}

Result<> ChunkClient::fetch(std::span<const Range> ranges, const BundleSink& take) {
  const Ranges next = [&ranges]() -> Result<std::optional<Range>> {
    if (ranges.empty()) return std::nullopt;
    return std::exchange(ranges, ranges.subspan(1)).front();
  };
  return fetch(next, take);
}

}  // namespace varve
