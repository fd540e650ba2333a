// A file that gets its name only once it is whole and durable.
#pragma once

#include <memory>
#include <string>

#include "iouring/descriptor.h"

namespace varve {

class PendingFile {
 public:
  /// Makes an empty file in the folder of `path`. It has no name, or a hidden one where the file
  /// system cannot do that. If `replaced` is open, the file gets its owner, mode and attributes.
  /// Fails with Errc::not_permitted if no other file can take the place of that one.
  [[nodiscard]] static Result<std::unique_ptr<PendingFile>> create(const std::string& path,
                                                                   const Descriptor& replaced);
  PendingFile(std::string path, bool replaces) : path_(std::move(path)), replaces_(replaces) {}
  PendingFile(const PendingFile&) = delete;
  PendingFile& operator=(const PendingFile&) = delete;
  /// Leaves nothing behind unless publish() has succeeded.
  ~PendingFile();

  [[nodiscard]] int get() const { return file_.get(); }
  /// Call it after syncing the file. A file that has taken a free name meanwhile is not replaced.
  [[nodiscard]] Result<> publish();

 private:
  [[nodiscard]] Result<> open();
  [[nodiscard]] Result<> give_hidden_name();
  [[nodiscard]] Result<> give_final_name();

  std::string path_;
  bool replaces_;
  Descriptor file_;
  /// Empty while the file has no name.
  std::string hidden_path_;
};

}  // namespace varve
