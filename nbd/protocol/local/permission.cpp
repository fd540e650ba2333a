#include "nbd/protocol/local/permission.h"

#include <endian.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>

// These must follow <sys/xattr.h>.
#include <linux/limits.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

namespace varve {
namespace {

struct Grant {
  int tag = 0;
  std::uint32_t id = 0;
  bool writes = false;
};

/// The file's access control list, or the one that its mode stands for.
std::vector<Grant> grants_of(int file, const struct stat& status) {
  std::vector<char> list(XATTR_SIZE_MAX);
  const ssize_t size = ::fgetxattr(file, "system.posix_acl_access", list.data(), list.size());
  if (size <= 0) {
    return {{ACL_GROUP_OBJ, 0, (status.st_mode & S_IWGRP) != 0},
            {ACL_OTHER, 0, (status.st_mode & S_IWOTH) != 0}};
  }
  std::vector<Grant> grants;
  posix_acl_xattr_entry entry{};
  for (std::size_t at = sizeof(posix_acl_xattr_header);
       at + sizeof entry <= static_cast<std::size_t>(size); at += sizeof entry) {
    std::memcpy(&entry, &list[at], sizeof entry);
    grants.push_back(
        {le16toh(entry.e_tag), le32toh(entry.e_id), (le16toh(entry.e_perm) & ACL_WRITE) != 0});
  }
  return grants;
}

bool is_in_group(const PeerCredentials& peer, gid_t group) {
  return peer.gid == group || std::ranges::find(peer.groups, group) != peer.groups.end();
}

}  // namespace

std::optional<PeerCredentials> credentials_of(int socket) {
  ucred who{};
  socklen_t size = sizeof who;
  if (::getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &who, &size) != 0) return std::nullopt;
  PeerCredentials peer{who.pid, who.uid, who.gid, std::vector<gid_t>(NGROUPS_MAX)};
  size = NGROUPS_MAX * sizeof(gid_t);
  if (::getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, peer.groups.data(), &size) != 0) size = 0;
  peer.groups.resize(size / sizeof(gid_t));
  return peer;
}

bool is_root_or_self(const PeerCredentials& peer) {
  return peer.uid == 0 || peer.uid == ::geteuid();
}

// The order is that of acl(5): the owner, a named user, the groups, and only then everyone else.
bool may_write(const PeerCredentials& peer, int file) {
  struct stat status{};
  if (::fstat(file, &status) != 0) return false;
  if (peer.uid == 0) return true;
  if (peer.uid == status.st_uid) return (status.st_mode & S_IWUSR) != 0;

  std::optional<bool> as_user;
  std::optional<bool> as_group;
  bool as_other = false;
  bool unmasked = true;
  for (const Grant& grant : grants_of(file, status)) {
    if (grant.tag == ACL_USER && grant.id == peer.uid) as_user = grant.writes;
    if ((grant.tag == ACL_GROUP_OBJ && is_in_group(peer, status.st_gid)) ||
        (grant.tag == ACL_GROUP && is_in_group(peer, grant.id))) {
      as_group = as_group.value_or(false) || grant.writes;
    }
    if (grant.tag == ACL_MASK) unmasked = grant.writes;
    if (grant.tag == ACL_OTHER) as_other = grant.writes;
  }
  if (as_user) return *as_user && unmasked;
  if (as_group) return *as_group && unmasked;
  return as_other;
}

}  // namespace varve
