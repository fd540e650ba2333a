#include "nbd/tools/mount/scratch_clone.h"

#include <unistd.h>

#include "iouring/small_file.h"
#include "nbd/protocol/control/volume_messages.h"
#include "nbd/protocol/wire/bytes.h"
#include "nbd/protocol/wire/text.h"
#include "nbd/tools/process/background.h"
#include "nbd/tools/process/program.h"
#include "store/api/limits.h"
#include "store/format/checksum.h"

namespace varve {
namespace {

/// Stands between the volume's name and the id of the process.
std::string scratch_mark() {
  const std::string host =
      first_line_of("/etc/machine-id") + first_line_of("/proc/sys/kernel/hostname");
  return fmt::format(".mount-{:08x}-",
                     static_cast<std::uint32_t>(raw(checksum_of(wire::bytes_of(host)))));
}

bool is_abandoned(const ListedVolume& entry, const std::string& mark) {
  const VolumeInfo& volume = entry.volume;
  const std::size_t at = volume.name.rfind(mark);
  if (at == std::string::npos || volume.origin.empty() || volume.clients > 0) return false;
  const std::optional<pid_t> user = whole_number<pid_t>(volume.name.substr(at + mark.size()));
  return user && (*user == ::getpid() || !is_running_varve(*user));
}

}  // namespace

Result<std::string> make_scratch_clone(Session& session, const std::string& snapshot) {
  const Result<SnapshotName> origin = parse_snapshot_name(snapshot);
  if (!origin) return failure_of(origin);
  std::string name = scratch_mark() + std::to_string(::getpid());
  // Access rules go by how a name begins.
  if (origin->name.size() + name.size() <= kMaxNameBytes) name.insert(0, origin->name);
  return session.call(CloneRequest{*origin, name}).map([&](const VolumeInfo& /*clone*/) {
    return name;
  });
}

void remove_scratch_clone(const std::string& store, const std::string& name) {
  const auto removed = Session(store, Need::change).call(RemoveRequest{name, /*force=*/true});
  if (removed) return;
  log_to_syslog(Severity::warning,
                fmt::format("the scratch clone {} stays until the next mount: {}", quote(name),
                            removed.error().message));
}

void remove_abandoned_scratch_clones(Session& session, const ListReply& listed) {
  const std::string mark = scratch_mark();
  for (const ListedVolume& entry : listed.volumes) {
    // Without force, one that someone has committed stays.
    if (is_abandoned(entry, mark)) std::ignore = session.call(RemoveRequest{entry.volume.name});
  }
}

}  // namespace varve
