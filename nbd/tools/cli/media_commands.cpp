// `varve check`, `scrub`, `mirror attach` and `mirror detach`.

#include "nbd/protocol/control/media_messages.h"
#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/views.h"

namespace varve {
namespace {

std::string absent_halves(const std::vector<HalfInfo>& halves) {
  std::string lines;
  for (const HalfInfo& half : halves) {
    if (half.state == HalfInfo::State::current) continue;
    lines +=
        fmt::format("The half {} is not current, and was not verified.\n", quote_path(half.path));
  }
  return lines;
}

/// `advice` is the error if damage remains.
auto verify_or_advise(const char* advice) {
  return [advice](Invocation& invocation, const auto& request) -> Result<> {
    const Result<CheckReply> reply = call_with_progress(invocation.session(), request);
    VARVE_TRY(reply);
    VARVE_TRY(invocation.print(*reply, damage_view(reply->report) + absent_halves(reply->copies)));
    if (reply->report.damage_found == reply->report.damage_repaired) return {};
    return invocation.fail_with(ExitStatus::damaged, {Errc::corrupt, advice});
  };
}

auto change_mirror(const char* verb) {
  return [verb](Invocation& invocation, const auto& request) -> Result<> {
    invocation.session().give_up_half(request.path);
    const Result<StoreInfo> store = invocation.session().call(request);
    VARVE_TRY(store);
    return invocation.print(*store, fmt::format("{} {}.\n", verb, request.path));
  };
}

}  // namespace

// clang-format off
std::vector<CommandSpec> media_commands() {
  return {
    CommandOf<CheckRequest>{
      .need = Need::inspect,
      .summary = "Verify all data and metadata, without changing the store",
      .details = "Exits with 3 if there is damage.",
      .examples = {"store.varve"},
      .run = verify_or_advise("the store is damaged; 'varve scrub' repairs whatever has an intact replica")},
    CommandOf<ScrubRequest>{
      .summary = "Verify all data and metadata, and repair damage from an intact replica",
      .details = "Exits with 3 if damage remains.",
      .examples = {"store.varve"},
      .run = verify_or_advise("damage remains, so reads of the listed ranges fail; restore them from a "
                              "snapshot that is not listed, or from a backup")},
    CommandOf<MirrorAttachRequest>{
      .summary = "Copy the store to a mirror, and keep both up to date",
      .parameters = {
        {"PATH", &MirrorAttachRequest::path, "A file or a block device"},
        {"--force", &MirrorAttachRequest::force, "Erase what PATH holds"}},
      .details = "Returns when the mirror is complete.",
      .examples = {"store.varve /mnt/other/mirror.varve"},
      .run = change_mirror("Attached")},
    CommandOf<MirrorDetachRequest>{
      .summary = "Stop using one half of a mirror",
      .parameters = {{"PATH", &MirrorDetachRequest::path, "The half to detach"}},
      .examples = {"store.varve /mnt/other/mirror.varve"},
      .run = change_mirror("Detached")},
  };
}
// clang-format on

}  // namespace varve
