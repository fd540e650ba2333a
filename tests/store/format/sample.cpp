#include "tests/store/format/sample.h"

#include <stdexcept>

#include "store/store.h"
#include "tests/sim/machine/sim_device.h"
#include "tests/support/patterns.h"
#include "tests/support/scratch_dir.h"

namespace varve::test {
namespace {

constexpr std::uint64_t kSampleBytes = 16 * kMiB;

class Sample {
 public:
  Sample() {
    sim::SimDevice device(executor_, disk_);
    must(Store::format(executor_, device, {.segment_bytes = 256 * kKiB}));
    store_ = must(Store::open(executor_, std::make_unique<sim::SimDevice>(executor_, disk_),
                              {.memory_bytes = kMiB}));
    must(store_->start());
    must(store_->attach_mirror(std::make_unique<sim::SimDevice>(executor_, mirror_)));
  }

  /// An index of several pages, and chunks that the cleaner has moved and cut.
  void add_wear() {
    must(store_->create({"worn", 4 * kMiB, "", {kCompress, {Compression::none}}}));
    for (std::uint64_t i = 0; store_->info().cleaned_bytes < kMiB; ++i) {
      write("worn", i * 1'234'577 % ((4 * kMiB) - 30'000),
            std::string(30'000, static_cast<char>('a' + (i % 26))));
    }
  }

  void add_codecs() {
    for (const auto& [name, mode] :
         {std::pair{"auto", Compression::automatic}, std::pair{"none", Compression::none},
          std::pair{"lz4", Compression::lz4}, std::pair{"lz4hc", Compression::lz4hc},
          std::pair{"zstd", Compression::zstd}}) {
      must(store_->create({name, 100'001, "codecs", {kCompress, {mode}}}));
      write(name, 60'000, compressible(10'000, raw(mode)));
    }
    must(store_->set("zstd", Settings(kCompress, {Compression::zstd, 9}).set(kMinSaving, 20)));
    must(store_->set("codecs", {kKeep, KeepRule{9, 8, 7, 6, 5, 4}}));
    must(store_->commit("codecs", {.label = "all-five"}));
    must(store_->note("codecs", "a destination", {Epoch{1}, "a note"}));
    must(store_->remove("none", false));
    must(store_->resize("lz4", 65'000, true));
    must(store_->commit("codecs", {}));
    must(store_->create({.name = "imported", .size_bytes = kMiB, .is_incomplete = true}));
  }

  void add_history() {
    must(store_->create({"disk", 1024 * kGiB}));
    for (std::uint64_t epoch = 1; epoch <= 5; ++epoch) {
      write("disk", epoch * 700, compressible(3000, epoch));
      write("disk", epoch << 37U, noise(100, epoch));
      must(attach("disk")->zero({1500, epoch * 10}));
      must(store_->commit("disk", {}));
    }
    must(store_->clone(parse_export_name("disk@2").value(), "clone", ""));
    write("clone", 2000, "a clone");
    must(store_->commit("clone", {}));
    // On a shard that does not change, so that no server adds a snapshot.
    must(store_->set("clone", {kCommitEvery, std::chrono::hours(24)}));
    must(store_->clone(parse_export_name("clone@1").value(), "clöne of a clone", ""));
    must(store_->drop(parse_export_name("disk@2").value()));
    write("disk+9", 100, compressible(5000, 9));
    must(attach("disk+9")->zero({kGiB, 200 * kGiB}));
  }

  /// A renamed volume, a clone that was split before its first commit, and a scrub's result.
  void add_administration() {
    must(store_->create({"old name", kMiB}));
    write("old name", 0, compressible(100'000, 1));
    must(store_->commit("old name", {}));
    must(store_->rename("old name", "renamed"));
    must(store_->protect(parse_export_name("renamed@1").value(), true));
    must(store_->clone(parse_export_name("renamed@1").value(), "split", ""));
    write("split", 10, "its own");
    must(store_->split("split"));
    must(store_->set("split", Settings(kReserve, {kKiB})
                                  .set(kQuota, kGiB)
                                  .set(kLimitIops, 1'000'000)
                                  .set(kLimitBandwidth, kGiB)
                                  .set(kExclusive, true)));
    const std::unique_ptr<Disk> writer = attach("split");
    writer->set_writer({7, "a writer"}, {});
    if (!writer->admit_writer()) throw std::logic_error("the sample has no writer");
    must(store_->evict("split"));
    must(store_->configure({kScrubEvery, std::chrono::milliseconds{}}));
    must(store_->check({.repair = true}));
    while (store_->volume("split")->split) executor_.run(executor_.sleep(std::chrono::seconds(1)));
  }

  void add_group_and_lease() {
    must(store_->create({"member", kMiB}));
    const Rounds rounds = store_->rounds("member");
    Round round{
        RoundId{1}, Epoch{1}, {{MemberId{1}, "nbds://a/member"}, {MemberId{2}, "nbds://b/member"}}};
    write("member", 0, "shared");
    must(rounds.begin(round, false));
    must(rounds.commit(round.id));
    round = {RoundId{2}, Epoch{3}, round.members, "", {}, BatchWriterId{7}, false, true};
    must(rounds.begin(round, false));
    const std::string batch = "in doubt";
    must(store_->attach({.name = "member", .batch_writer = round.writer})
             .value()
             ->write(0, std::as_bytes(std::span(batch))));
    must(rounds.seal(round.id));

    must(store_->create({"replica", kMiB}));
    must(store_->commit("replica", {}));
    const std::uint64_t base = store_->shard("replica")->snapshots.back().nonce;
    const LeaseGrant grant = must(store_->leases().take({{"replica", kMiB, "replica"}, base, 5}));
    must(store_->attach({.name = "replica", .lease = grant.id})
             .value()
             ->write(0, std::as_bytes(std::span(batch))));
    must(store_->leases().save_token(grant.id, "replica", "a memo"));
  }

  /// What comes after the last checkpoint.
  void add_log_and_cut_power() {
    must(store_->await_idle(std::chrono::minutes(1)));
    write("disk+11", 50, "only in the log");
    must(store_->rollback("clone", Epoch{1}, false));
    must(store_->drop(parse_export_name("disk@4").value()));
    must(store_->label(parse_export_name("disk@3").value(), "late label", false));
    must(store_->clone(parse_export_name("disk@1").value(), "reset", ""));
    must(store_->reset("reset", parse_export_name("disk@3").value(), true));
    write("worn", 5, "closed");
    must(store_->commit("worn", {.flush_only = true}));
    must(store_->rollback("codecs", Epoch{1}, false));
    must(store_->create({"late", kMiB, "", Settings(kMinSaving, 50).set(kKeep, {3}), true}));
    write("worn", 8, "flushed");
    must(store_->flush("worn", std::nullopt));
    for (sim::SimDisk* copy : {&disk_, &mirror_}) copy->cut_power(executor_.chance());
    std::ignore = executor_.run(store_->close());
  }

  void save(const std::string& folder) const {
    std::string image(kSampleBytes, '\0');
    for (const sim::SimDisk* copy : {&disk_, &mirror_}) {
      copy->peek(0, std::as_writable_bytes(std::span(image)));
      write_file(folder + '/' + copy->options().name, image);
    }
  }

 private:
  template <typename T>
  T must(Task<Result<T>> call) {
    return executor_.must(std::move(call));
  }
  [[nodiscard]] std::unique_ptr<Disk> attach(std::string_view name) const {
    return store_->attach(parse_export_name(name).value()).value();
  }
  void write(std::string_view name, std::uint64_t offset, std::string_view data) {
    must(attach(name)->write(offset, std::as_bytes(std::span(data))));
  }

  sim::SimExecutor executor_{1};
  sim::SimDisk disk_{{.name = "store", .size_bytes = kSampleBytes}};
  sim::SimDisk mirror_{{.name = "mirror", .size_bytes = kSampleBytes}};
  std::unique_ptr<Store> store_;
};

}  // namespace

void write_sample_store(const std::string& folder) {
  Sample sample;
  sample.add_wear();
  sample.add_codecs();
  sample.add_history();
  sample.add_administration();
  sample.add_group_and_lease();
  sample.add_log_and_cut_power();
  sample.save(folder);
}

}  // namespace varve::test
