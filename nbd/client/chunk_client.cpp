#include "nbd/client/chunk_client.h"

#include <array>

#include "nbd/protocol/wire/text.h"

namespace varve {
namespace {

/// In flight may be eight large requests, or this many small ones.
constexpr std::size_t kMaxWeight = 128;
constexpr std::size_t kBytesPerWeight = 8 * kKiB;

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
  Fetch(ChunkClient& client, const Ranges& ranges, const BundleSink& take)
      : client_(client), ranges_(ranges), take_(take) {}

  Result<> run() {
    while (!is_at_end_ || rest_.length > 0) VARVE_TRY(ask());
    return client_.drain();
  }

 private:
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
    const Range hole = client_.hole_;
    if (rest_.offset >= hole.offset && intersection(rest_, hole).length >= kMaxQueryBytes) {
      BundleEncoder bundle;
      bundle.add({.range = take_until(hole.end())});
      VARVE_TRY(client_.drain());
      return take_(bundle.take());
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
    return client_.get(std::move(ranges), [this](const Result<Bytes>& bundle) {
      return bundle.and_then([this](Bytes bytes) { return take_({bytes.begin(), bytes.end()}); });
    });
  }

  ChunkClient& client_;
  const Ranges& ranges_;
  const BundleSink& take_;
  /// What has not been asked for of the latest range.
  Range rest_;
  bool is_at_end_ = false;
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
  has_room_ = header->bundle_bytes == 0 && answer[wire::kAnswerHeaderBytes] == wire::kHasRoomMark;
  return {};
}

Result<> ChunkClient::take_import_step(wire::ImportStep step) {
  const std::array request{static_cast<std::byte>(step)};
  const Result<> sent = link_.wait(link_.start_write(wire::kImportOffset, request));
  if (!sent && sent.error().code == Errc::invalid) {
    return fail(Errc::unsupported, "the server is too old to track the progress of an import");
  }
  VARVE_TRY(sent);
  const Result<std::string> obstacle = read_obstacle();
  VARVE_TRY(obstacle);
  return obstacle->empty() ? read_properties() : fail(Errc::busy, "{}", *obstacle);
}

Result<std::string> ChunkClient::read_obstacle() {
  std::array<std::byte, 512> answer{};
  VARVE_TRY(link_.wait(link_.start_read(wire::kImportOffset, answer)));
  const std::string_view text = wire::text_of(answer);
  return printable(std::string(text.substr(0, text.find('\0'))));
}

Result<> ChunkClient::ask_to_write() {
  if (volume_.is_read_only) return {};
  Result<> admitted = take_import_step(wire::ImportStep::admit_writer);
  return admitted || admitted.error().code != Errc::unsupported ? admitted : Result<>();
}

std::string ChunkClient::plain_name() const {
  const std::string name = link_.export_name();
  return name.substr(std::min(name.size(), wire::kChunkExportPrefix.size()));
}

std::size_t ChunkClient::Pending::weight() const {
  return std::min(((request.size() + answer.size()) / kBytesPerWeight) + 1, kMaxWeight / 8);
}

Result<> ChunkClient::submit(Pending request) {
  weight_ += request.weight();
  Pending& pending = pending_.emplace_back(std::move(request));
  const bool is_query = !pending.ranges.empty();
  pending.written =
      link_.start_write(is_query ? wire::kQueryOffset : wire::kBundleOffset, pending.request);
  if (is_query) pending.read = link_.start_read(wire::kBundleOffset, pending.answer.bytes());
  while (weight_ > kMaxWeight) VARVE_TRY(finish_oldest());
  return {};
}

Result<> ChunkClient::put(Blob bundle, Done done) {
  if (bundle.empty()) return done ? done({}) : Result<>();
  return submit({.request = std::move(bundle), .done = std::move(done)});
}

Result<> ChunkClient::get(std::vector<Range> ranges, Got got) {
  Pending query{.request = wire::encode_query(ranges),
                .answer = Buffer(wire::kAnswerHeaderBytes + max_bundle_bytes(ranges)),
                .got = std::move(got)};
  query.ranges = std::move(ranges);
  return submit(std::move(query));
}

Result<Bytes> ChunkClient::await_answer(const Pending& query) {
  const Result<> asked = link_.wait(query.written);
  const Result<> answered = link_.wait(query.read);
  VARVE_TRY(asked);
  VARVE_TRY(answered);
  const Bytes answer = query.answer.bytes();
  const std::optional<wire::AnswerHeader> header = wire::parse_answer_header(answer);
  const Bytes bundle = answer.subspan(wire::kAnswerHeaderBytes, header ? header->bundle_bytes : 0);
  if (!header || !tiles(bundle, query.ranges)) {
    return fail(Errc::corrupt, "the server sent other chunks than were requested, near byte {}",
                query.ranges.front().offset);
  }
  volume_.packing = header->volume.packing;
  if (header->hole_ahead.length > 0) hole_ = header->hole_ahead;
  return bundle;
}

Result<> ChunkClient::finish_oldest() {
  Pending oldest = std::move(pending_.front());
  pending_.pop_front();
  weight_ -= oldest.weight();
  if (oldest.got) {
    Result<> taken = oldest.got(await_answer(oldest));
    if (!taken && !is_idle()) abandon();
    return taken;
  }
  Result<> stored = link_.wait(oldest.written);
  if (!stored && stored.error().code != Errc::closed) {
    // libnbd keeps the message of an error to itself.
    const std::string cause = read_obstacle().value_or("");
    if (!cause.empty()) stored = fail(stored.error().code, "{}", cause);
  }
  stored_bytes_ += oldest.request.size();
  spent_ = std::move(oldest.request);
  if (oldest.done) stored = oldest.done(stored);
  if (!stored) abandon();
  return stored;
}

Result<> ChunkClient::drain() {
  while (!is_idle()) VARVE_TRY(finish_oldest());
  return {};
}

void ChunkClient::abandon() {
  link_.abandon();
  pending_.clear();
  weight_ = 0;
}

Result<> ChunkClient::flush() {
  VARVE_TRY(drain());
  return link_.flush();
}

Result<> ChunkClient::fetch(const Ranges& ranges, const BundleSink& take) {
  hole_ = {};
  Fetch fetch(*this, ranges, take);
  Result<> outcome = fetch.run();
  if (!is_idle()) abandon();
  return outcome;
}

Result<> ChunkClient::fetch(std::span<const Range> ranges, const BundleSink& take) {
  const Ranges next = [&ranges]() -> Result<std::optional<Range>> {
    if (ranges.empty()) return std::nullopt;
    return std::exchange(ranges, ranges.subspan(1)).front();
  };
  return fetch(next, take);
}

Result<bool> ChunkClient::is_blank() {
  const Range whole{0, volume_.size_bytes};
  bool has_data = false;
  const Result<> fetched = fetch({&whole, 1}, [&](const Blob& bundle) -> Result<> {
    has_data = summarize_bundle(bundle).value_or(BundleSummary{.data_bytes = 1}).data_bytes > 0;
    return has_data ? fail(Errc::exists, "the volume holds data") : Result<>();
  });
  if (!fetched && !has_data) return failure_of(fetched);
  return !has_data;
}

}  // namespace varve
