#include "store/media/verifier.h"

namespace varve {
namespace {

/// The whole sectors around some bytes.
struct Sectors {
  Sectors(DeviceOffset address, std::size_t size)
      : start{round_down(raw(address), kSectorBytes)},
        buffer(round_up(raw(address) + size, kSectorBytes) - raw(start)),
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
    report_(
        verdict.bytes ? Severity::warning : Severity::error,
        fmt::format("damage at byte {} of the store, {} ({} so far); run `varve scrub`",
                    raw(stored.address),
                    verdict.bytes ? "read from its other copy" : "with no sound copy", errors_));
  }
  if (!verdict.bytes) {
    co_return fail(Errc::corrupt, "the {} at byte {} of the store is damaged; run `varve check`",
                   stored.has_second_replica ? "index page" : "chunk", raw(stored.address));
  }
  co_return std::move(*verdict.bytes);
}

Task<Verifier::Verdict> Verifier::examine(Stored stored, bool heal) {
  return judge(stored, true, heal);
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
    const Sectors sectors(replica.address, stored.size);
    const Result<> read =
        co_await read_fully(*replica.device, sectors.start, sectors.buffer.bytes());
    if (!read || checksum_of(sectors.wanted) != stored.checksum) {
      bad.push_back(replica);
    } else if (!verdict.bytes) {
      verdict.bytes.emplace(sectors.wanted.begin(), sectors.wanted.end());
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
  const Sectors sectors(bad.address, bytes.size());
  const auto lost = co_await read_what_is_left(*bad.device, sectors.start, sectors.buffer.bytes());
  for (const DeviceOffset sector : lost) {
    const std::uint64_t offset = raw(sector) - raw(sectors.start);
    const DeviceOffset source{round_down(raw(good.address), kSectorBytes) + offset};
    const Result<> read = co_await read_fully(*good.device, source,
                                              sectors.buffer.bytes().subspan(offset, kSectorBytes));
    if (!read) co_return false;
  }
  copy_bytes(bytes, sectors.wanted.data());
  Result<> written = co_await write_fully(*bad.device, sectors.start, sectors.buffer.bytes());
  if (is_refused_for_space(written)) co_return false;
  if (written) written = co_await bad.device->sync();
  if (!written) media_.give_up_on(*bad.device, written.error());
  co_return written.has_value();
}

}  // namespace varve
