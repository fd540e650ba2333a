#include "store/media/verifier.h"

namespace varve {
namespace {

/// The whole blocks around some bytes.
struct Blocks {
  Blocks(DeviceOffset address, std::size_t size)
      : start{round_down(raw(address), kBlockBytes)},
        buffer(round_up(raw(address) + size, kBlockBytes) - raw(start)),
        wanted(buffer.bytes().subspan(raw(address) - raw(start), size)) {}

  DeviceOffset start;
  Buffer buffer;
  MutableBytes wanted;
};

}  // namespace

Task<Result<Blob>> Verifier::read(Stored stored) {
  Verdict verdict = co_await judge(stored, false, true);
  // A dying disk must not flood the log: after the first few, only every doubling is reported.
  if (verdict.bad_replicas > 0 && (errors_ <= 16 || std::has_single_bit(errors_))) {
    report_(verdict.bytes ? Severity::warning : Severity::error,
            fmt::format("the store is damaged at byte {}, {} ({} errors so far); run `varve scrub`",
                        raw(stored.address),
                        verdict.bytes ? "but another replica is sound" : "and no replica is sound",
                        errors_));
  }
  if (!verdict.bytes) {
    co_return fail(Errc::corrupt, "the {} at byte {} of the store is damaged; run `varve check`",
                   stored.has_second_replica ? "index page" : "chunk", raw(stored.address));
  }
  co_return std::move(*verdict.bytes);
}

Task<Verifier::Verdict> Verifier::judge(Stored stored, bool exhaustive, bool heal) {
  std::vector<Replica> replicas;
  for (const std::shared_ptr<Device>& device : media_.trusted()) {
    replicas.push_back({device, stored.address});
    if (stored.has_second_replica)
      replicas.push_back({device, media_.geometry().second_replica_of(stored.address)});
  }

  Verdict verdict;
  Replica good;
  std::vector<Replica> bad;
  for (const Replica& replica : replicas) {
    const Blocks blocks(replica.address, stored.size);
    const Result<> read = co_await read_fully(*replica.device, blocks.start, blocks.buffer.bytes());
    if (!read || checksum_of(blocks.wanted) != stored.checksum) {
      bad.push_back(replica);
    } else if (!verdict.bytes) {
      verdict.bytes.emplace(blocks.wanted.begin(), blocks.wanted.end());
      good = replica;
      if (!exhaustive) break;
    }
  }
  verdict.bad_replicas = bad.size();
  if (!bad.empty()) ++errors_;
  if (!heal || !verdict.bytes) co_return verdict;
  for (const Replica& replica : bad) {
    const bool healed = co_await rewrite(replica, good, *verdict.bytes);
    if (healed) ++verdict.healed_replicas;
  }
  co_return verdict;
}

Task<bool> Verifier::rewrite(Replica bad, Replica good, Bytes bytes) {
  const Mutex::Guard guard = co_await healing_.lock();
  if (!media_.writable()) co_return false;
  // The bytes around the chunk stay as the bad replica has them: it may be their only sound one.
  const Blocks blocks(bad.address, bytes.size());
  const auto lost = co_await read_what_is_left(*bad.device, blocks.start, blocks.buffer.bytes());
  for (const DeviceOffset block : lost) {
    const std::uint64_t offset = raw(block) - raw(blocks.start);
    const DeviceOffset source{round_down(raw(good.address), kBlockBytes) + offset};
    const Result<> read = co_await read_fully(*good.device, source,
                                              blocks.buffer.bytes().subspan(offset, kBlockBytes));
    if (!read) co_return false;
  }
  copy_bytes(bytes, blocks.wanted.data());
  Result<> written = co_await write_fully(*bad.device, blocks.start, blocks.buffer.bytes());
  if (is_refused_for_space(written)) co_return false;
  if (written) written = co_await bad.device->sync();
  if (!written) media_.give_up_on(*bad.device, written.error());
  co_return written.has_value();
}

}  // namespace varve
