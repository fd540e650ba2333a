#include "nbd/server/access/users.h"

#include <pwd.h>
#include <unistd.h>

#include <map>
#include <sstream>

#include "iouring/small_file.h"
#include "nbd/protocol/local/permission.h"
#include "nbd/protocol/wire/bytes.h"
#include "nbd/protocol/wire/text.h"
#include "store/api/names.h"
#include "store/format/checksum.h"

namespace varve {
namespace {

constexpr std::string_view kLocalPrefix = "local:";
constexpr std::chrono::minutes kNameLifetime{1};

struct KnownName {
  std::string name;
  Instant expiry{};
};

/// Tells a process from a later one with its id. Empty if this process cannot see it.
std::string start_time_of(pid_t process) {
  constexpr int kFieldsAfterName = 20;
  const std::string status = first_line_of(fmt::format("/proc/{}/stat", process));
  std::istringstream fields(status.substr(status.rfind(')') + 1));
  std::string field;
  for (int i = 0; i < kFieldsAfterName; ++i) fields >> field;
  return fields ? field : "";
}

/// With escapes for what is not printable UTF-8.
std::string escaped(std::string_view text) {
  const std::string quoted = quote(text);
  return quoted.substr(1, quoted.size() - 2);
}

}  // namespace

Actor local_actor(uid_t user) {
  passwd entry{};
  passwd* found = nullptr;
  std::vector<char> text(64 * kKiB);
  ::getpwuid_r(user, &entry, text.data(), text.size(), &found);
  return {std::string(kLocalPrefix) +
          (found != nullptr ? escaped(found->pw_name) : std::to_string(user))};
}

Task<User> identify(Executor& executor, Peer peer) {
  if (peer.is_authenticated) {
    // No key may pass for a user of this machine.
    const bool looks_local = peer.tls_user.starts_with(kLocalPrefix);
    co_return User{(looks_local ? "tls:" : "") + escaped(peer.tls_user)};
  }
  if (!peer.credentials) co_return User{};
  const uid_t uid = peer.credentials->uid;
  if (uid == 0) co_return User{"local:root", true};
  if (is_root_or_self(*peer.credentials)) {
    static const Actor self = local_actor(uid);
    co_return User{self.user, true};
  }
  // A directory service that is slow must not occupy the workers, nor one that fails end a right.
  thread_local std::map<uid_t, KnownName> known;
  KnownName& entry = known[uid];
  if (entry.name.empty() || executor.now() >= entry.expiry) {
    entry.expiry = executor.now() + kNameLifetime;
    std::string name;
    const std::function<void()> look_up = [&] { name = local_actor(uid).user; };
    co_await executor.offload(look_up);
    if (entry.name.empty() || name != fmt::format("{}{}", kLocalPrefix, uid)) entry.name = name;
  }
  co_return User{entry.name};
}

Actor actor_of(const User& user, const Peer& peer) {
  if (!user.name.empty()) return {user.name};
  return {peer.name.empty() ? "unknown" : peer.client()};
}

WriterIdentity writer_of(const User& user, const Peer& peer, std::string_view writer_id) {
  std::string key = peer.client();
  std::string description = key;
  if (!writer_id.empty()) {
    key = fmt::format("writer {}", writer_id);
    description = fmt::format("the writer {} at {}", quote(writer_id), peer.client());
  } else if (peer.credentials) {
    key += ' ' + start_time_of(peer.credentials->pid);
    const std::string program = printable(program_of(peer.credentials->pid));
    if (!program.empty()) description += fmt::format(" ({})", program);
  }
  if (!user.name.empty()) description += " of " + user.name;
  // A directory service that fails must not make a local user another one.
  const bool is_local = peer.credentials && !peer.is_authenticated;
  key += '\n' + (is_local ? std::to_string(peer.credentials->uid) : "tls " + user.name);
  return {raw(checksum_of(wire::bytes_of(key))), description};
}

}  // namespace varve
