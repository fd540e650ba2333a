#include "nbd/tools/attach/device_label.h"

#include <unistd.h>

#include <random>
#include <sstream>

#include "iouring/small_file.h"
#include "nbd/protocol/wire/bytes.h"
#include "nbd/protocol/wire/text.h"
#include "nbd/server/host/mount_table.h"
#include "store/format/checksum.h"

namespace varve {
namespace {

std::string tag_of(char kind, const std::string& text) {
  return fmt::format("-{}{:016x}", kind, raw(checksum_of(wire::bytes_of(text))));
}

}  // namespace

std::string volume_tag(const Continuity& continuity) {
  return tag_of('v', fmt::format("{} {}", continuity.store, raw(continuity.volume)));
}

std::string mount_tag(const Continuity& continuity) {
  return tag_of('m', fmt::format("{} {}", volume_tag(continuity), continuity.nonce));
}

std::string nbd_owner(const std::string& writer_id, const std::string& tags,
                      const std::string& name) {
  return fmt::format("{}{:08x}-{} {} {}", kOwnerPrefix, std::random_device()(), writer_id, tags,
                     name);
}

std::string fuse_file_name(const std::string& tags) {
  return fmt::format("{}{} {}", kFuseFilePrefix, ::getpid(), tags);
}

DeviceLabel DeviceLabel::of(const std::string& device) {
  const std::string file = fuse_file_of(device);
  const std::string owner = first_line_of(fmt::format("/sys/block/{}/backend", device));
  DeviceLabel label;
  std::string program;
  std::string second;
  std::istringstream(owner.starts_with(kOwnerPrefix) ? owner : file) >> program >> second >>
      label.tags;
  if (file.empty()) second = first_line_of(fmt::format("/sys/block/{}/pid", device));
  label.connector = whole_number<pid_t>(second).value_or(0);
  return label;
}

}  // namespace varve
