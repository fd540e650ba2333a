#include "iouring/ceph/locked_image.h"

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdlib>
#include <span>
#include <thread>

#include "iouring/descriptor.h"

namespace varve {
namespace {

/// The image's metadata that has the address of the latest owner who meant to stay.
constexpr const char* kServerKey = "varve.server";
/// The same for the latest owner of any kind. Earlier releases do not write it.
constexpr const char* kOwnerKey = "varve.owner";
constexpr std::uint32_t kFenceSeconds = 10 * 365 * 24 * 60 * 60;

struct ImagePath {
  std::string pool;
  std::string space;
  std::string image;
};

Result<ImagePath> parse_image_path(const std::string& path) {
  const std::string rest = path.substr(path.find(':') + 1);
  const std::size_t first = rest.find('/');
  const std::size_t last = rest.rfind('/');
  ImagePath parts{.pool = rest.substr(0, first), .image = rest.substr(last + 1)};
  if (first != last) parts.space = rest.substr(first + 1, last - first - 1);
  if (first == std::string::npos || parts.pool.empty() || parts.image.empty() ||
      parts.space.find('/') != std::string::npos || rest.find('@') != std::string::npos) {
    return fail(Errc::invalid, "{} is not rbd:POOL/IMAGE; for a file, write ./ before it",
                quote_path(path));
  }
  return parts;
}

Result<CephHandle> open_pool(const LockedImage& opened, const ImagePath& path) {
  const CephLibrary& ceph = *opened.ceph;
  rados_ioctx_t pool = nullptr;
  const int result = ceph.rados_ioctx_create(opened.cluster.get(), path.pool.c_str(), &pool);
  if (result == -ENOENT) {
    return fail(Errc::invalid, "Ceph has no pool {}; 'ceph osd pool ls' lists them",
                quote_path(path.pool));
  }
  if (result < 0) return system_failure(-result, "open the pool", path.pool);
  ceph.rados_ioctx_set_namespace(pool, path.space.c_str());
  return CephHandle(pool, ceph.rados_ioctx_destroy);
}

Result<CephHandle> open_image(const LockedImage& opened, const std::string& name,
                              const std::string& path, std::uint64_t create_bytes) {
  const CephLibrary& ceph = *opened.ceph;
  if (create_bytes > 0) {
    int order = 0;
    const int made = ceph.rbd_create2(opened.pool.get(), name.c_str(), create_bytes,
                                      RBD_FEATURE_LAYERING | RBD_FEATURE_EXCLUSIVE_LOCK, &order);
    if (made < 0 && made != -EEXIST) return system_failure(-made, "create", path);
  }
  rbd_image_t image = nullptr;
  const int result = ceph.rbd_open(opened.pool.get(), name.c_str(), &image, nullptr);
  if (result < 0) return system_failure(-result, "open", path);
  return CephHandle(image, ceph.rbd_close);
}

/// The address of whoever has the lock. Empty if nobody does.
std::string owner_of(const LockedImage& opened) {
  std::array<char*, 1> owners{};
  std::size_t count = owners.size();
  rbd_lock_mode_t mode{};
  if (opened.ceph->rbd_lock_get_owners(opened.image.get(), &mode, owners.data(), &count) < 0) {
    return "";
  }
  std::string owner = count > 0 ? owners[0] : "";
  opened.ceph->rbd_lock_get_owners_cleanup(owners.data(), count);
  return owner;
}

/// Ceph forgets a client about half a minute after it has gone silent.
bool is_alive(const LockedImage& opened, const std::string& address) {
  std::array<rbd_image_watcher_t, 64> watchers{};
  std::size_t count = watchers.size();
  if (opened.ceph->rbd_watchers_list(opened.image.get(), watchers.data(), &count) < 0) return true;
  const bool is_listed = std::ranges::any_of(
      std::span(watchers).first(count),
      [&](const rbd_image_watcher_t& watcher) { return address == watcher.addr; });
  opened.ceph->rbd_watchers_list_cleanup(watchers.data(), count);
  return is_listed;
}

/// Appends the value, if the key is there. Returns zero, or a negated error number.
int append_metadata(const LockedImage& opened, const char* key, std::string& text) {
  std::array<char, 256> value{};
  std::size_t length = value.size();
  const int result = opened.ceph->rbd_metadata_get(opened.image.get(), key, value.data(), &length);
  if (result >= 0) text += value.data();
  return result >= 0 || result == -ENOENT ? 0 : result;
}

int read_latest_owners(const LockedImage& opened, std::string& owners) {
  const int result = append_metadata(opened, kOwnerKey, owners);
  return result < 0 ? result : append_metadata(opened, kServerKey, owners);
}

Failure image_in_use(const LockedImage& opened, const std::string& path, const std::string& owner) {
  std::string server;
  if (append_metadata(opened, kServerKey, server) < 0 || server.empty() || owner != server) {
    return fail(Errc::busy, "{} is in use by the Ceph client {}; stop that first", quote_path(path),
                owner);
  }
  return fail(Errc::not_permitted,
              "{} is in use by another server, the Ceph client {}; give that server's URI, or "
              "fence it with 'varve serve --take-over'",
              quote_path(path), owner);
}

Result<> check_features(const LockedImage& opened, const std::string& path) {
  std::uint64_t features = 0;
  if (opened.ceph->rbd_get_features(opened.image.get(), &features) < 0 ||
      (features & RBD_FEATURE_EXCLUSIVE_LOCK) == 0) {
    return fail(Errc::unsupported,
                "{} has no lock to keep two hosts apart; run 'rbd feature enable IMAGE "
                "exclusive-lock'",
                quote_path(path));
  }
  if ((features & RBD_FEATURE_DIRTY_CACHE) != 0) {
    return fail(Errc::unsupported,
                "{} may have writes in another client's persistent cache; on that host, stop the "
                "client and run 'rbd persistent-cache flush POOL/IMAGE'",
                quote_path(path));
  }
  return {};
}

bool is_switched_off(const char* value) {
  return std::string_view(value) == "false" || std::string_view(value) == "0";
}

/// A setting of librbd that flushes and fencing depend on.
struct SafeSetting {
  const char* name;
  const char* value;
  bool (*is_safe)(const char* value);
  /// What any other value would risk.
  const char* risk;
};

constexpr std::array<SafeSetting, 4> kSafeSettings{{
    {"rbd_cache", "false", is_switched_off, "writes could stay in this host's memory"},
    {"rbd_persistent_cache_mode", "disabled",
     [](const char* value) { return std::string_view(value) == "disabled"; },
     "flushed writes could stay on this host's disk"},
    {"rbd_blocklist_on_break_lock", "true",
     [](const char* value) { return !is_switched_off(value); },
     "a server that was taken over could write again"},
    // With any other value, librbd 16.2 fails to break a lock.
    {"rbd_blocklist_expire_seconds", "0", is_switched_off, "no other server might take it over"},
}};

Result<> check_setting(const rbd_config_option_t& option, const std::string& path) {
  for (const SafeSetting& safe : kSafeSettings) {
    if (std::string_view(option.name) != safe.name || safe.is_safe(option.value)) continue;
    return fail(Errc::unsupported,
                "{} has {} set to {}{}, so {}; run 'rbd config image set POOL/IMAGE {} {}'",
                quote_path(path), safe.name, quote_path(option.value),
                option.source == RBD_CONFIG_SOURCE_POOL ? " by its pool" : "", safe.risk, safe.name,
                safe.value);
  }
  return {};
}

/// Fails if the pool or the image overrides one of them.
Result<> check_settings_in_force(const CephLibrary& ceph, rbd_image_t image,
                                 const std::string& path) {
  std::vector<rbd_config_option_t> options;
  int count = 256;
  int result = -ERANGE;
  while (result == -ERANGE) {
    options.resize(static_cast<std::size_t>(count));
    result = ceph.rbd_config_image_list(image, options.data(), &count);
  }
  if (result < 0) return system_failure(-result, "read the settings of", path);
  options.resize(static_cast<std::size_t>(count));

  Result<> verdict;
  for (const rbd_config_option_t& option : options) {
    if (verdict) verdict = check_setting(option, path);
  }
  ceph.rbd_config_image_list_cleanup(options.data(), count);
  return verdict;
}

Result<> fence_owner(const LockedImage& opened, const std::string& path, std::string owner) {
  const CephLibrary& ceph = *opened.ceph;
  const auto blocklist = [&] {
    return ceph.rados_blocklist_add(opened.cluster.get(), owner.data(), kFenceSeconds);
  };
  // Breaking the lock blocklists its owner for only an hour, after which librbd would take the lock
  // again. Ceph 16.2 keeps the first entry for an address, and others may keep the last.
  int result = blocklist();
  if (result >= 0) {
    result = ceph.rbd_lock_break(opened.image.get(), RBD_LOCK_MODE_EXCLUSIVE, owner.c_str());
  }
  if (result >= 0 || result == -ENOENT) result = blocklist();
  if (result < 0) return system_failure(-result, "fence the owner of", path);
  return {};
}

/// True if another client had it.
Result<bool> take_lock(const LockedImage& opened, const std::string& path, RbdOptions options) {
  const CephLibrary& ceph = *opened.ceph;
  void* image = opened.image.get();
  const std::string owner = owner_of(opened);
  if (!owner.empty()) {
    if (!options.takes_over && is_alive(opened, owner)) return image_in_use(opened, path, owner);
    VARVE_TRY(fence_owner(opened, path, owner));
  }
  const int result = ceph.rbd_lock_acquire(image, RBD_LOCK_MODE_EXCLUSIVE);
  if (result == -EROFS || result == -EBUSY) return image_in_use(opened, path, owner_of(opened));
  if (result < 0) return system_failure(-result, "lock", path);
  return !owner.empty();
}

Result<> record_owner(LockedImage& opened, const std::string& path, bool stays) {
  const std::string address = owner_of(opened);
  const auto record = [&](const char* key) {
    return opened.ceph->rbd_metadata_set(opened.image.get(), key, address.c_str());
  };
  int result = record(kOwnerKey);
  if (result >= 0 && stays) result = record(kServerKey);
  if (result >= 0) result = read_latest_owners(opened, opened.owners_at_lock);
  if (result < 0) return system_failure(-result, "lock", path);
  return {};
}

}  // namespace

Result<CephHandle> connect_to_cluster(const CephLibrary& ceph) {
  rados_t raw_cluster = nullptr;
  // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing sets the environment.
  int result = ceph.rados_create(&raw_cluster, std::getenv("VARVE_CEPH_ID"));
  if (result < 0) return system_failure(-result, "set up Ceph's library");
  CephHandle cluster(raw_cluster, ceph.rados_shutdown);
  // Its own messages would break up ours.
  for (const auto& [option, value] :
       {std::pair{"log_to_stderr", "false"}, std::pair{"err_to_stderr", "false"},
        std::pair{"client_mount_timeout", "20"}}) {
    ceph.rados_conf_set(raw_cluster, option, value);
  }
  ceph.rados_conf_read_file(raw_cluster, nullptr);
  ceph.rados_conf_parse_env(raw_cluster, nullptr);
  // These win over ceph.conf, the environment and the monitors' database.
  for (const SafeSetting& safe : kSafeSettings)
    ceph.rados_conf_set(raw_cluster, safe.name, safe.value);
  ceph.rados_conf_set(raw_cluster, "rbd_plugins", "");
  result = ceph.rados_connect(raw_cluster);
  if (result == 0) return cluster;
  return fail(Errc::io, "{}; check /etc/ceph/ceph.conf or $CEPH_CONF, and $VARVE_CEPH_ID",
              system_failure(-result, "connect to Ceph").value().message);
}

Result<std::string> id_of_cluster(const CephLibrary& ceph, rados_t cluster) {
  std::array<char, 64> id{};
  const int result = ceph.rados_cluster_fsid(cluster, id.data(), id.size());
  if (result < 0) return system_failure(-result, "identify the Ceph cluster");
  return id.data();
}

Result<LockedImage> open_locked_image(const std::string& path, RbdOptions options) {
  const Result<ImagePath> parts = parse_image_path(path);
  VARVE_TRY(parts);
  const Result<const CephLibrary*> ceph = CephLibrary::load();
  VARVE_TRY(ceph);
  LockedImage opened{.ceph = *ceph};
  const auto keep_as = [](CephHandle& place) {
    return [&place](CephHandle handle) { place = std::move(handle); };
  };
  VARVE_TRY(connect_to_cluster(**ceph).map(keep_as(opened.cluster)));
  VARVE_TRY(open_pool(opened, *parts).map(keep_as(opened.pool)));
  VARVE_TRY(
      open_image(opened, parts->image, path, options.create_bytes).map(keep_as(opened.image)));
  VARVE_TRY(check_features(opened, path));
  VARVE_TRY(check_settings_in_force(**ceph, opened.image.get(), path));
  const Result<bool> broke_lock = take_lock(opened, path, options);
  VARVE_TRY(broke_lock);
  VARVE_TRY(record_owner(opened, path, options.stays));
  if (*broke_lock) std::this_thread::sleep_for(kOwnerCheckInterval);
  return opened;
}

Result<Fingerprint> fingerprint_of_image(const LockedImage& opened) {
  const CephLibrary& ceph = *opened.ceph;
  const Result<std::string> cluster = id_of_cluster(ceph, opened.cluster.get());
  if (!cluster) return failure_of(cluster);
  std::array<char, 256> image{};
  const int result = ceph.rbd_get_id(opened.image.get(), image.data(), image.size());
  if (result < 0) return system_failure(-result, "identify the Ceph image");
  return fingerprint_of_serial(fmt::format(
      "rbd {} {} {}", *cluster, ceph.rados_ioctx_get_id(opened.pool.get()), image.data()));
}

int check_sole_owner(const LockedImage& opened) {
  std::string owners;
  if (const int result = read_latest_owners(opened, owners); result < 0) return result;
  return owners == opened.owners_at_lock ? 0 : -ESHUTDOWN;
}

}  // namespace varve
