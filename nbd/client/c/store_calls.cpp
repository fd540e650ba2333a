// The C functions on a varve_store.

#include "nbd/client/c/queries.h"
#include "nbd/protocol/control/group_messages.h"
#include "nbd/protocol/control/volume_messages.h"

namespace varve::c {
namespace {

template <typename Request>
Result<> command_store(varve_store* store, const char* name, const Request& request) {
  VARVE_TRY(check_given({VARVE_GIVEN(store), VARVE_GIVEN(name)}));
  VARVE_TRY(check_name(text_of(name)));
  return outcome_of(store->call(request));
}

}  // namespace

extern "C" {

varve_status varve_connect(const char* address, uint32_t timeout_ms, varve_store** store) {
  return run([&]() -> Result<> {
    if (store != nullptr) *store = nullptr;
    VARVE_TRY(check_given({VARVE_GIVEN(address), VARVE_GIVEN(store)}));
    const auto timeout = timeout_of(timeout_ms, std::chrono::minutes(1));
    VARVE_TRY(timeout);
    auto made = std::make_unique<varve_store>(text_of(address), *timeout);
    VARVE_TRY(made->server.connect());
    if (const std::string& name = made->server.named_export(); !name.empty()) {
      return fail(Errc::invalid, "the URI names the export {}; leave that out to name the store",
                  quote(name));
    }
    *store = made.release();
    return {};
  });
}

void varve_disconnect(varve_store* store) { destroy(store); }

varve_status varve_create(varve_store* store, const char* volume, uint64_t size_bytes,
                          const char* shard, const char* compression) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_given({VARVE_GIVEN(volume)}));
    VARVE_TRY(check_if_given(check_name, shard));
    CreateRequest request{text_of(volume), size_bytes, text_of(shard)};
    if (compression != nullptr) {
      const Result<CompressionChoice> choice = parse_compression(text_of(compression));
      VARVE_TRY(choice);
      request.settings.set(kCompress, *choice);
    }
    return command_store(store, volume, request);
  });
}

varve_status varve_clone(varve_store* store, const char* snapshot, const char* volume,
                         const char* shard) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_given({VARVE_GIVEN(snapshot), VARVE_GIVEN(volume)}));
    VARVE_TRY(check_if_given(check_name, shard));
    return parse_snapshot_name(text_of(snapshot)).and_then([&](const SnapshotName& origin) {
      return command_store(store, volume, CloneRequest{origin, text_of(volume), text_of(shard)});
    });
  });
}

varve_status varve_remove(varve_store* store, const char* volume, uint32_t flags) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_flags(flags, VARVE_FORCE));
    VARVE_TRY(check_given({VARVE_GIVEN(volume)}));
    return command_store(store, volume, RemoveRequest{text_of(volume), flags != 0});
  });
}

varve_status varve_flush(varve_store* store, const char* name, uint64_t epoch) {
  return run(
      [&] { return command_store(store, name, FlushRequest{text_of(name), epoch_of(epoch)}); });
}

varve_status varve_commit(varve_store* store, const char* name, uint64_t epoch, const char* label,
                          uint32_t flags, uint64_t* committed) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_given({VARVE_GIVEN(store), VARVE_GIVEN(name)}));
    VARVE_TRY(check_name(text_of(name)));
    VARVE_TRY(check_if_given(check_label, label));
    VARVE_TRY(check_flags(flags, VARVE_FLUSH_ONLY | VARVE_SYNC));
    const CommitRequest request{text_of(name), epoch_of(epoch), text_of(label),
                                (flags & VARVE_FLUSH_ONLY) != 0, (flags & VARVE_SYNC) != 0};
    return store->call(request).map(
        [&](const CommitReply& reply) { give(reply.epoch, committed); });
  });
}

varve_status varve_abort(varve_store* store, const char* name, uint64_t epoch, uint32_t flags) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_flags(flags, VARVE_FORCE));
    return command_store(store, name, AbortRequest{text_of(name), epoch_of(epoch), flags != 0});
  });
}

varve_status varve_slip(varve_store* store, const char* name, uint64_t epoch) {
  return run([&] { return command_store(store, name, SlipRequest{text_of(name), Epoch{epoch}}); });
}

varve_status varve_rollback(varve_store* store, const char* name, uint64_t epoch, uint32_t flags) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_flags(flags, VARVE_FORCE));
    const std::string to = epoch == 0 ? "" : std::to_string(epoch);
    return command_store(store, name, RollbackRequest{text_of(name), to, flags != 0});
  });
}

varve_status varve_stat(varve_store* store, const char* name, varve_info* info, size_t info_size) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_given({VARVE_GIVEN(store), VARVE_GIVEN(name), VARVE_GIVEN(info)}));
    VARVE_TRY(check_info_size(info_size));
    return parse_named_export(text_of(name))
        .and_then([&](const ExportName& parsed) { return describe(*store, parsed); })
        .map([&](const varve_info& found) { give_info(found, info, info_size); });
  });
}

varve_status varve_diff(varve_store* store, const char* from, const char* to,
                        varve_change_callback callback, void* context) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_given(
        {VARVE_GIVEN(store), VARVE_GIVEN(from), VARVE_GIVEN(to), VARVE_GIVEN(callback)}));
    const Result<SnapshotName> older = parse_snapshot_name(text_of(from));
    VARVE_TRY(older);
    const Result<ExportName> newer = parse_named_export(text_of(to));
    VARVE_TRY(newer);
    const auto fetch = [store](const DiffRequest& page) { return store->call(page); };
    return outcome_of(report_changes(fetch, {*older, *newer}, {callback, context}));
  });
}

varve_status varve_wait(varve_store* store, const char* name, uint64_t epoch, int timeout_ms,
                        uint64_t* newest) {
  return run([&]() -> Result<> {
    VARVE_TRY(check_given({VARVE_GIVEN(store), VARVE_GIVEN(name)}));
    VARVE_TRY(check_name(text_of(name)));
    // Each answer comes before the next look, so no commit can slip between the two.
    AwaitRequest change{text_of(name)};
    const auto look = [&] {
      return store->call(GroupStateRequest{change.name}).map([](const MemberState& state) {
        return state.hce;
      });
    };
    const auto await_change = [&] {
      return store->call(change).map([&](const AwaitReply& reply) { change.nonce = reply.nonce; });
    };
    return wait_for_commit(look, await_change, store->server.timeout(), Epoch{epoch}, timeout_ms,
                           newest);
  });
}

}  // extern "C"

}  // namespace varve::c
