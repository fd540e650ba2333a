// Judges the replies of one burst.
#include <algorithm>
#include <array>
#include <map>

#include "tests/sim/model/rules.h"
#include "tests/sim/run/plan.h"
#include "tests/sim/run/violation.h"

namespace varve::sim {
namespace {

/// Writes that never ended keep their order.
void sort_by_end(std::vector<Write>& writes) {
  std::multimap<std::uint64_t, Write> sorted;
  for (const Write& write : writes) sorted.emplace(write.time.ended, write);
  writes.clear();
  for (const auto& [ended, write] : sorted) writes.push_back(write);
}

/// A refused write up to this size is not applied at all.
constexpr std::uint64_t kAtomicWriteBytes = kMiB;
constexpr std::size_t kAtomicBundleParts = 16;
/// How much may be called free when a call is refused for lack of space.
constexpr std::uint64_t kFreeSlackBytes = 256 * kKiB;

bool has_begun(const Reply& reply) { return reply.time.began != Interval::kNever; }

bool failed_with(const Reply& reply, Errc code) {
  return reply.result && !*reply.result && reply.result->error().code == code;
}

/// Zeroing less than a sector frees nothing, so it is no way out of a full store.
bool needs_space(const Call& call) {
  return call.is_change() && (call.kind != Call::Kind::zero || call.range.length < kSectorBytes);
}

bool is_all_or_nothing(const Call& call) {
  return call.kind == Call::Kind::zero ||
         (call.range.length <= kAtomicWriteBytes && call.parts.size() <= kAtomicBundleParts);
}

/// The other commands are the way out of a full store.
bool may_need_space(const Command& command) {
  constexpr std::array kVerbsThatAdd{Verb::create, Verb::clone, Verb::resize, Verb::set,
                                     Verb::note,   Verb::lease, Verb::shape,  Verb::reset};
  return std::ranges::count(kVerbsThatAdd, command.verb) > 0 ||
         (command.verb == Verb::rollback && command.epoch);
}

/// True if the command may be refused because of a write that came just before it.
bool is_hindered_by(const Command& command, const Target& written) {
  const bool needs_no_log =
      command.verb == Verb::resize || (command.verb == Verb::begin && command.round.is_batch());
  return needs_no_log ? written.writes_ahead()
                      : command.verb == Verb::lease && written.lease == LeaseId{};
}

void require_grant(LeaseGrant grant, const Model& after, const std::string& shard) {
  std::ranges::sort(grant.volumes);
  require(grant.volumes == after.volumes_in(shard), "the lease on {} lists the wrong volumes",
          shard);
  const std::string& resume_token = after.lease_on(shard)->resume_token;
  require(grant.resume_token == resume_token,
          "the lease on {} has the resume_token '{:.20}', not '{:.20}'", shard, grant.resume_token,
          resume_token);
}

class Auditor {
 public:
  Auditor(const Plan& plan, const Model& model, const std::list<Client>& clients,
          AllowedFailures allowed)
      : plan_(plan), before_(model), clients_(clients), allowed_(allowed) {}

  Burst run() {
    for (const PlannedCommand& planned : plan_.commands) {
      if (has_begun(planned.reply)) burst_.orders.push_back(judge_command(planned));
    }
    if (burst_.orders.size() == 1 && burst_.orders[0].answer != Answer::refused &&
        before_.judge(burst_.orders[0].command) != Verdict::refused) {
      after_ = before_;
      const Order& order = burst_.orders[0];
      after_->apply(order.command);
      if (order.command.verb == Verb::lease && order.answer == Answer::done) {
        require_grant(plan_.commands[0].receipt.grant, *after_, order.command.shard);
      }
    }
    for_each_call([&](const Call& call) { judge_call(call); });
    sort_by_end(burst_.writes);
    for_each_call([&](const Call& call) {
      if (call.is_read() && call.reply.result && *call.reply.result) {
        judge_data(call);
      }
    });
    judge_chore();
    return std::move(burst_);
  }

 private:
  template <typename Visit>
  void for_each_call(Visit visit) const {
    for (const std::vector<Call>& lane : plan_.lanes) {
      for (const Call& call : lane) {
        if (has_begun(call.reply)) visit(call);
      }
    }
  }

  [[nodiscard]] bool lacks_space(const Reply& reply, std::uint64_t bytes) const {
    return failed_with(reply, Errc::no_space) &&
           (allowed_.host_full || allowed_.limited || reply.free_bytes < bytes + kFreeSlackBytes);
  }

  [[nodiscard]] Verdict verdict_with_clients(const Command& command) const {
    Verdict verdict = before_.judge(command);
    for_each_call([&](const Call& call) {
      if (verdict == Verdict::accepted && call.is_change() &&
          is_hindered_by(command, call.client->target)) {
        verdict = Verdict::either;
      }
    });
    if (command.force || command.verb == Verb::decide || verdict == Verdict::refused)
      return verdict;
    for (const Client& client : clients_) {
      if (!client.frozen && before_.disconnects(command, client.target)) return Verdict::refused;
      if (!client.frozen && command.verb == Verb::begin &&
          before_.shard_name(command.name) == before_.shard_name(client.target.volume) &&
          is_discarded_by(command.round, before_.shard(command.name), client.target)) {
        return Verdict::refused;
      }
      if (client.frozen && may_displace_readers(command.verb)) verdict = Verdict::either;
    }
    return verdict;
  }

  [[nodiscard]] Order judge_command(const PlannedCommand& planned) const {
    const auto& [command, receipt, reply] = planned;
    if (!reply.result || (allowed_.failed && !*reply.result)) {
      return {command, {reply.time.began}, Answer::unknown};
    }
    const Result<>& result = *reply.result;
    const std::string text = fmt::format("{}: {}", describe(command), outcome_text(result));
    require(!failed_with(reply, Errc::io) && !failed_with(reply, Errc::corrupt), "{}", text);
    Order order{command, reply.time, result ? Answer::done : Answer::refused};
    if (command.verb == Verb::lease) order.command.lease = receipt.grant.id;
    if (plan_.commands.size() > 1) return order;

    const Verdict verdict = verdict_with_clients(command);
    if (result) {
      require(verdict != Verdict::refused, "{}, but the rules refuse it", text);
      require(command.verb != Verb::commit ||
                  receipt.closed == command.epoch.value_or(before_.shard(command.name).staging),
              "{}, and closed epoch {}", text, raw(receipt.closed));
    } else {
      const bool adds = may_need_space(command) || allowed_.limited ||
                        (command.verb == Verb::grow && allowed_.host_full);
      require(verdict != Verdict::accepted || (adds && lacks_space(reply, 0)),
              "{}, but the rules accept it", text);
    }
    return order;
  }

  /// True if the burst's command closes the call's epoch or takes its export away.
  [[nodiscard]] bool is_cut_off(const Call& call) const {
    if (!after_) return false;
    const Client& client = *call.client;
    if (client.frozen) return client.revoked;
    return before_.disconnects(burst_.orders[0].command, client.target) ||
           (call.is_change() && !after_->is_open(client.target));
  }

  void judge_call(const Call& call) {
    const Reply& reply = call.reply;
    if (call.is_forged) {
      require(!reply.result || !*reply.result, "{} succeeded", describe(call));
      return;
    }
    Write write{call.client->target, call.range, call.source, reply.time};
    if (!reply.result || (allowed_.failed && !*reply.result)) {
      write.time.ended = Interval::kNever;
    } else if (*reply.result) {
      require(!is_cut_off(call) || !burst_.orders[0].time.precedes(reply.time),
              "{} succeeded on an export that was closed or taken away", describe(call));
      write.acknowledged = true;
      if (call.kind == Call::Kind::flush) {
        burst_.flushed_at = std::max(burst_.flushed_at, reply.time.began);
      }
    } else {
      const bool excused = (is_cut_off(call) && !reply.time.precedes(burst_.orders[0].time)) ||
                           (needs_space(call) && lacks_space(reply, call.range.length)) ||
                           (call.is_read() && allowed_.damaged);
      require(excused, "{} failed with {} bytes free: {}", describe(call), reply.free_bytes,
              outcome_text(*reply.result));
      if (is_all_or_nothing(call)) return;
    }
    if (!call.is_change()) return;
    if (call.parts.empty()) burst_.writes.push_back(write);
    for (const Part& part : call.parts) {
      write.range = part.range;
      write.source = part.source;
      burst_.writes.push_back(write);
    }
  }

  /// An export whose epoch has just been closed goes on showing that epoch.
  static void allow_closed_epoch(const Call& read, const Model& after, Layer& expected) {
    const Target& target = read.client->target;
    const Model::Shard& shard = after.shard(target.volume);
    if (!target.epoch || next(*target.epoch) != shard.staging) return;
    const Model::Image& image = shard.hce == target.epoch ? shard.hce_image() : shard.closed;
    if (image.contains(target.volume))
      expected.merge(image.at(target.volume).data.slice(read.range));
  }

  /// What a read may see: the state before or after the command, and the burst's writes.
  [[nodiscard]] Layer expected_for(const Call& read) const {
    const Target& target = read.client->target;
    Layer expected = before_.view(target, read.range);
    if (after_ && after_->volumes.contains(target.volume)) {
      expected.merge(after_->view(target, read.range));
      allow_closed_epoch(read, *after_, expected);
    }
    std::uint64_t last_ended = 0;
    for (const Write& write : burst_.writes) {
      const Range part = intersect(write.range, read.range);
      if (part.length == 0 || write.target.volume != target.volume ||
          read.reply.time.precedes(write.time)) {
        continue;
      }
      // A batch shows in no epoch before its own until it is committed.
      if (!after_ && write.target.batch_writer != BatchWriterId{} && !target.epoch) continue;
      if (!after_ && write.acknowledged && write.target == target &&
          write.time.precedes(read.reply.time) && write.time.began > last_ended) {
        expected.write(part, write.source);
      } else {
        expected.maybe_write(part, write.source);
      }
      last_ended = write.time.ended;
    }
    return expected;
  }

  void judge_data(const Call& read) const {
    Layer expected =
        read.client->frozen ? read.client->frozen->slice(read.range) : expected_for(read);
    if (const auto wrong = expected.observe(read.range.offset, read.data.bytes())) {
      throw Violation(fmt::format("wrong data in {} from {}: expected {}", describe(read), *wrong,
                                  expected.describe(*wrong)));
    }
  }

  void judge_chore() const {
    const Reply& reply = plan_.chore_reply;
    const bool may_find = plan_.chore == Chore::check || plan_.chore == Chore::scrub;
    if (!reply.result || allowed_.failed || (may_find && allowed_.allow_findings())) return;
    must(*reply.result, "a chore");
    if (plan_.chore != Chore::pause) return;
    for (const Write& write : burst_.writes) {
      require(!write.acknowledged || before_.shard_name(write.target.volume) != plan_.paused ||
                  write.time.began < reply.time.began || write.time.ended > reply.time.ended,
              "{} went through a pause", write.source.describe());
    }
  }

  const Plan& plan_;
  const Model& before_;
  std::optional<Model> after_;
  const std::list<Client>& clients_;
  AllowedFailures allowed_;
  Burst burst_;
};

}  // namespace

Burst audit(const Plan& plan, const Model& model, const std::list<Client>& clients,
            AllowedFailures allowed) {
  return Auditor(plan, model, clients, allowed).run();
}

void audit_atomicity(const Burst& burst, const Model::Image& snapshot) {
  const Write* last_in = nullptr;
  const Write* first_out = nullptr;
  for (const Write& write : burst.writes) {
    if (write.target.writes_ahead() || !write.acknowledged || !write.source.is_data() ||
        !snapshot.contains(write.target.volume)) {
      continue;
    }
    for (const Piece& piece : snapshot.at(write.target.volume).data.tile(write.range)) {
      const bool may_be_in = std::ranges::count(piece.choices, write.source) > 0;
      if (!may_be_in && first_out == nullptr) first_out = &write;
      if (may_be_in && piece.choices.size() == 1 &&
          (last_in == nullptr || write.time.began > last_in->time.began)) {
        last_in = &write;
      }
    }
  }
  if (last_in != nullptr && first_out != nullptr) {
    require(!first_out->time.precedes(last_in->time), "a snapshot holds {} but not the earlier {}",
            last_in->source.describe(), first_out->source.describe());
  }
}

}  // namespace varve::sim
