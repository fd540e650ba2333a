#include "nbd/tools/plugin/volume_records.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <filesystem>

#include "iouring/small_file.h"
#include "nbd/tools/image/pending_file.h"
#include "store/api/limits.h"

namespace varve {

Result<> check_container_volume_name(std::string_view name) {
  constexpr std::string_view kNameLetters =
      "_.-abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";
  if (!name.empty() && name.size() <= kMaxNameBytes && name.find_first_of("_.-") != 0 &&
      name.find_first_not_of(kNameLetters) == name.npos) {
    return {};
  }
  return fail(Errc::invalid,
              "{} is no name for a volume; use up to {} letters, digits and _.- and start with a "
              "letter or a digit",
              quote(name), kMaxNameBytes);
}

Result<VolumeRecords> VolumeRecords::open(const std::string& folder) {
  for (const std::string& path : {folder, folder + "/mounts", folder + "/volumes"}) {
    if (::mkdir(path.c_str(), 0700) != 0 && errno != EEXIST)
      return system_failure(errno, "make", path);
  }
  Descriptor records(::open((folder + "/volumes").c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!records) return system_failure(errno, "open", folder);
  if (::flock(records.get(), LOCK_EX | LOCK_NB) != 0) {
    return fail(Errc::busy, "another plugin uses {}; stop it, or choose another --state",
                quote_path(folder));
  }
  return VolumeRecords(folder, std::move(records));
}

std::string VolumeRecords::path_of(const std::string& name) const {
  VARVE_ASSERT(check_container_volume_name(name).has_value());
  return folder_ + "/volumes/" + name;
}

std::string VolumeRecords::mount_point(const std::string& name) const {
  VARVE_ASSERT(check_container_volume_name(name).has_value());
  return folder_ + "/mounts/" + name;
}

std::vector<std::string> VolumeRecords::names() const {
  std::vector<std::string> names;
  std::error_code error;
  for (const auto& entry : std::filesystem::directory_iterator(folder_ + "/volumes", error)) {
    const std::string name = entry.path().filename();
    if (check_container_volume_name(name)) names.push_back(name);
  }
  std::ranges::sort(names);
  return names;
}

Result<VolumeRecord> VolumeRecords::read(const std::string& name) const {
  const Descriptor file(::open(path_of(name).c_str(), O_RDONLY | O_CLOEXEC));
  // Podman goes by these words.
  if (!file && errno == ENOENT) return fail(Errc::not_found, "no such volume: {}", quote(name));
  if (!file) return system_failure(errno, "open", path_of(name));
  Result<VolumeRecord> record = read_text(file, SIZE_MAX).and_then(decode_reply<VolumeRecord>);
  if (record) return record;
  return fail(Errc::corrupt,
              "{} is damaged; delete it, and create the volume again without options",
              quote_path(path_of(name)));
}

Result<> VolumeRecords::write(const std::string& name, const VolumeRecord& record) const {
  const std::string path = path_of(name);
  const Descriptor old(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  const Result<std::unique_ptr<PendingFile>> file = PendingFile::create(path, old);
  if (!file) return failure_of(file);
  const std::string text = encode_reply(record) + '\n';
  errno = ENOSPC;  // For a short write.
  if (::write((*file)->get(), text.data(), text.size()) != std::ssize(text) ||
      ::fsync((*file)->get()) != 0) {
    return system_failure(errno, "write", path);
  }
  return (*file)->publish();
}

Result<> VolumeRecords::erase(const std::string& name) const {
  ::rmdir(mount_point(name).c_str());
  if (::unlink(path_of(name).c_str()) == 0 && ::fsync(records_.get()) == 0) return {};
  return system_failure(errno, "remove", path_of(name));
}

}  // namespace varve
