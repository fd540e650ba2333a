#include "nbd/server/users.h"

#include <pwd.h>

#include <array>
#include <map>

#include "nbd/protocol/wire/text.h"

namespace varve {

Actor local_actor(uid_t user) {
  thread_local std::map<uid_t, std::string> names;
  const auto [known, is_new] = names.try_emplace(user, std::to_string(user));
  if (is_new) {
    passwd entry{};
    passwd* found = nullptr;
    std::array<char, 4096> text{};
    ::getpwuid_r(user, &entry, text.data(), text.size(), &found);
    if (found != nullptr) known->second = printable(found->pw_name);
  }
  return {"local:" + known->second};
}

Actor actor_of(const Peer& peer) {
  if (!peer.tls_user.empty()) return {printable(peer.tls_user)};
  if (peer.credentials && !peer.is_authenticated) return local_actor(peer.credentials->uid);
  return {peer.name.empty() ? "unknown" : peer.client()};
}

}  // namespace varve
