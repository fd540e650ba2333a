// The C functions on a varve_group.

#include "nbd/client/c/queries.h"
#include "nbd/client/group/commit.h"
#include "nbd/client/group/recover.h"
#include "nbd/client/group/retract.h"

// NOLINTNEXTLINE(readability-identifier-naming): it is the C interface's.
struct varve_group {
  std::mutex mutex;
  /// In the caller's order.
  std::vector<std::unique_ptr<varve::Member>> named;
};

namespace varve::c {
namespace {

/// Reaches the members for `act`, and gives back the claims that it has taken.
template <typename Act, typename Outcome = std::invoke_result_t<Act, const Members&>>
Outcome on_group(varve_group* group, const Act& act) {
  VARVE_TRY(check_given({VARVE_GIVEN(group)}));
  const std::scoped_lock lock(group->mutex);
  const Result<Members> members = gather(group->named);
  VARVE_TRY(members);
  Outcome outcome = act(*members);
  for (Member* member : *members) member->release();
  return outcome;
}

Result<varve_info> describe_group(const Members& members) {
  const Result<Epoch> shared = last_shared_snapshot(members);
  VARVE_TRY(shared);
  varve_info total{.hce = raw(*shared)};
  for (Member* member : members) {
    const Result<varve_info> one = describe(*member, {.name = member->state().shard});
    VARVE_TRY(one);
    total.staging = std::max(total.staging, one->staging);
    total.last_intent_log = std::max(total.last_intent_log, one->last_intent_log);
    total.size_bytes += one->size_bytes;
    total.logical_bytes += one->logical_bytes;
    total.stored_bytes += one->stored_bytes;
  }
  return total;
}

/// False if the callback has asked to stop. The group is not locked while that runs.
Result<bool> diff_member(varve_group& group, Epoch from, Epoch to, const ChangeSink& sink) {
  Member& member = *group.named.at(sink.member);
  ExportName newer{.kind = to == Epoch{} ? ExportName::Kind::staging : ExportName::Kind::snapshot,
                   .epoch = to};
  std::unique_lock lock(group.mutex);
  const std::string name = member.name().empty() ? member.state().shard : member.name();
  newer.name = name;
  const Result<ExportStat> found = member.call<StatRequest, ExportStat>({newer, Epoch{}});
  lock.unlock();
  VARVE_TRY(found);
  const auto fetch = [&](const DiffRequest& page) {
    const std::scoped_lock page_lock(group.mutex);
    return member.call(page);
  };
  for (const VolumeInfo& volume : found->volumes) {
    if (found->size_bytes && volume.name != name) continue;
    newer.name = volume.name;
    Result<bool> goes_on =
        report_changes(fetch, {{{volume.name, ExportName::Kind::snapshot, from}}, newer}, sink);
    if (goes_on != true) return goes_on;
  }
  return true;
}

}  // namespace

extern "C" {

varve_status varve_group_open(const char* const* addresses, const char* const* names, size_t count,
                              uint32_t timeout_ms, varve_group** group) {
  return run([&]() -> Result<> {
    if (group != nullptr) *group = nullptr;
    VARVE_TRY(check_given({VARVE_GIVEN(addresses), VARVE_GIVEN(group)}));
    const auto timeout = timeout_of(timeout_ms, std::chrono::seconds(10));
    VARVE_TRY(timeout);
    VARVE_TRY(check_member_count(count));
    auto made = std::make_unique<varve_group>();
    for (std::size_t i = 0; i < count; ++i) {
      VARVE_TRY(check_given({VARVE_GIVEN(addresses[i])}));
      if (names != nullptr) VARVE_TRY(check_name(text_of(names[i])));
      made->named.push_back(std::make_unique<Member>(
          text_of(addresses[i]), *timeout, text_of(names == nullptr ? nullptr : names[i])));
    }
    VARVE_TRY(gather(made->named));
    *group = made.release();
    return {};
  });
}

void varve_group_close(varve_group* group) { destroy(group); }

varve_status varve_group_flush(varve_group* group, uint64_t epoch) {
  return run([&] {
    return on_group(group,
                    [&](const Members& members) { return flush_group(members, epoch_of(epoch)); });
  });
}

varve_status varve_group_commit(varve_group* group, uint64_t epoch, const char* label,
                                uint64_t* committed) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_if_given(check_label, label));
    return on_group(group, [&](const Members& members) {
      return commit_group(members, {epoch_of(epoch), text_of(label)}).map([&](Epoch made) {
        give(made, committed);
      });
    });
  });
}

varve_status varve_group_abort(varve_group* group, uint64_t epoch, uint32_t flags) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_flags(flags, VARVE_FORCE));
    return on_group(group, [&](const Members& members) {
      return abort_group(members, epoch_of(epoch), flags != 0);
    });
  });
}

varve_status varve_group_slip(varve_group* group, uint64_t epoch) {
  return run([&] {
    return on_group(group,
                    [&](const Members& members) { return slip_group(members, Epoch{epoch}); });
  });
}

varve_status varve_group_rollback(varve_group* group, uint64_t epoch, uint32_t flags) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_flags(flags, VARVE_FORCE));
    return on_group(group, [&](const Members& members) {
      return outcome_of(
          roll_back_group(members, epoch == 0 ? "" : std::to_string(epoch), flags != 0));
    });
  });
}

varve_status varve_group_recover(varve_group* group, uint64_t* shared) {
  return run([&] {
    return on_group(group, [&](const Members& members) -> Result<> {
      VARVE_TRY(claim_all(members));
      VARVE_TRY(resolve(members));
      return last_shared_snapshot(members).map([&](Epoch last) { give(last, shared); });
    });
  });
}

varve_status varve_group_stat(varve_group* group, varve_info* info, size_t info_size) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_given({VARVE_GIVEN(info)}));
    VARVE_TRY(check_info_size(info_size));
    return on_group(group, describe_group).map([&](const varve_info& total) {
      give_info(total, info, info_size);
    });
  });
}

varve_status varve_group_diff(varve_group* group, uint64_t from, uint64_t to,
                              varve_change_callback callback, void* context) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_given({VARVE_GIVEN(group), VARVE_GIVEN(callback)}));
    for (std::size_t i = 0; i < group->named.size(); ++i) {
      const Result<bool> goes_on =
          diff_member(*group, Epoch{from}, Epoch{to}, {callback, context, i});
      if (goes_on != true) return outcome_of(goes_on);
    }
    return {};
  });
}

varve_status varve_group_wait(varve_group* group, uint64_t epoch, int timeout_ms,
                              uint64_t* shared) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_given({VARVE_GIVEN(group)}));
    // The member that was furthest behind at the latest look.
    Member* laggard = nullptr;
    AwaitRequest change;
    const auto look = [&] {
      return on_group(group, [&](const Members& members) {
        laggard = std::ranges::min(members, {}, [](const Member* one) { return one->state().hce; });
        change.name = laggard->state().shard;
        return last_shared_snapshot(members);
      });
    };
    const auto await_change = [&] {
      const std::scoped_lock lock(group->mutex);
      return laggard->call(change).map(
          [&](const AwaitReply& reply) { change.nonce = reply.nonce; });
    };
    return wait_for_commit(look, await_change, group->named.front()->timeout(), Epoch{epoch},
                           timeout_ms, shared);
  });
}

}  // extern "C"

}  // namespace varve::c
