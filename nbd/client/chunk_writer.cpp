#include "nbd/client/chunk_writer.h"

namespace varve {
namespace {

constexpr std::chrono::seconds kModeLifetime{1};
/// Below this, a trip to another thread costs more than the packing.
constexpr std::uint64_t kLeastSharedBytes = 128 * kKiB;

std::uint64_t data_bytes_of(const PlainPieces& pieces) {
  std::uint64_t bytes = 0;
  for (const PlainPiece& piece : pieces) bytes += piece.data ? piece.range.length : 0;
  return bytes;
}

/// Up to a window from the middle of the longest piece.
Bytes sample_of(const PlainPieces& pieces) {
  const auto length_of = [](const PlainPiece& piece) {
    return piece.data ? piece.range.length : 0;
  };
  const PlainPiece& longest = *std::ranges::max_element(pieces, {}, length_of);
  const std::uint64_t length = std::min(length_of(longest), kWindowBytes);
  return {longest.data.get() + ((length_of(longest) - length) / 2), length};
}

}  // namespace

Blob pack_pieces(const CodecSettings& settings, const PlainPieces& pieces, Blob storage) {
  const std::uint64_t bytes = data_bytes_of(pieces);
  storage.clear();
  storage.reserve(bytes + ((bytes / (8 * kKiB)) + (2 * pieces.size())) * kMaxPieceHeaderBytes);
  BundleEncoder bundle(std::move(storage));
  Blob run;
  for (auto piece = pieces.begin(); piece != pieces.end(); ++piece) {
    if (!piece->data) {
      bundle.add({.range = piece->range});
      continue;
    }
    const auto following = std::next(piece);
    const bool goes_on = following != pieces.end() && following->data &&
                         following->range.offset == piece->range.end();
    Bytes data(piece->data.get(), piece->range.length);
    if (goes_on || !run.empty()) {
      Encoder(run).bytes(data);
      data = run;
    }
    if (goes_on) continue;
    bundle.add_data(settings, piece->range.end() - data.size(), data);
    run.clear();
  }
  return bundle.take();
}

ChunkWriter::Bundle ChunkWriter::pack(const CodecTuner::Choice& choice, const PlainPieces& pieces,
                                      Blob storage) {
  const Clock::time_point began = Clock::now();
  Bundle bundle{pack_pieces(choice.settings, pieces, std::move(storage)),
                {choice.level, data_bytes_of(pieces)}};
  bundle.cost.time = Clock::now() - began;
  bundle.cost.wire_bytes = bundle.bytes.size();
  if (const Bytes sample = choice.takes_sample ? sample_of(pieces) : Bytes();
      !is_all_zero(sample)) {
    bundle.cost.zstd_gain = CodecTuner::zstd_gain(sample);
  }
  return bundle;
}

Result<CodecTuner::Choice> ChunkWriter::choose_codec() {
  if (!packing_ && is_idle() && Clock::now() - mode_known_at_ > kModeLifetime) {
    VARVE_TRY(client_.read_properties());
    mode_known_at_ = Clock::now();
  }
  return tuner_.choose(packing_.value_or(client_.volume().packing), client_.has_room());
}

Result<> ChunkWriter::write(PlainPieces pieces, ChunkClient::Done done) {
  VARVE_ASSERT(!pieces.empty() && pieces.size() <= kMaxBlockPieces);
  Result<CodecTuner::Choice> choice = choose_codec();
  VARVE_TRY(choice);
  const bool is_small = data_bytes_of(pieces) < kLeastSharedBytes;
  // The time of a lone small write is that of a round trip, whatever the codec.
  if (is_small && is_idle()) choice->takes_sample = false;
  auto job = [chosen = *choice, taken = std::move(pieces),
              storage = is_small ? Blob() : client_.take_spent_bundle()]() mutable {
    return pack(chosen, taken, std::move(storage));
  };
  if (!workers_) workers_.emplace();
  packing_queue_.push_back({std::move(done), is_idle()});
  if (is_small) {
    workers_->run_here(std::move(job));
  } else {
    workers_->add(std::move(job));
  }
  while (workers_.value().is_due()) VARVE_TRY(put_next());
  return {};
}

Result<> ChunkWriter::put_next() {
  Bundle bundle = workers_.value().take();
  Queued queued = std::move(packing_queue_.front());
  packing_queue_.pop_front();
  if (!queued.is_alone) bundle.cost.threads = std::max<std::size_t>(workers_.value().threads(), 1);
  tuner_.count_packed(bundle.cost);
  return use_link([&] { return client_.put(std::move(bundle.bytes), std::move(queued.done)); });
}

Result<> ChunkWriter::use_link(const std::function<Result<>()>& call) {
  const Clock::time_point began = Clock::now();
  const std::uint64_t before = client_.stored_bytes();
  const bool was_busy = !client_.is_idle();
  Result<> outcome = call();
  const Clock::time_point now = Clock::now();
  const Clock::time_point since = was_busy ? used_at_ : began;
  tuner_.count_sent(client_.stored_bytes() - before, now - since, now - began);
  used_at_ = now;
  return outcome;
}

Result<> ChunkWriter::advance() {
  VARVE_ASSERT(!is_idle());
  if (!packing_queue_.empty() && (client_.is_idle() || workers_.value().is_due()))
    return put_next();
  return use_link([this] { return client_.finish_oldest(); });
}

void ChunkWriter::abandon() {
  workers_.reset();
  packing_queue_.clear();
}

Result<> ChunkWriter::drain() {
  while (!is_idle()) VARVE_TRY(advance());
  workers_.reset();
  return {};
}

}  // namespace varve
