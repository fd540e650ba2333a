// What a client has opened: a Disk of the store, or one of the exports whose names start with `+`.
//
// Ranges are inside the export and not empty. Calls may overlap.
#pragma once

#include <optional>
#include <vector>

#include "nbd/protocol/wire/reply.h"
#include "nbd/server/traffic.h"
#include "store/api/names.h"

namespace varve {

class Export {
 public:
  Export() = default;
  Export(const Export&) = delete;
  Export& operator=(const Export&) = delete;
  virtual ~Export() = default;

  [[nodiscard]] virtual wire::ExportProperties properties() const = 0;
  /// The name that stands for exactly this export, where the client used an alias.
  [[nodiscard]] virtual std::string canonical_name() const = 0;
  /// The export of a volume that this is, or is about. It has the volume's id, and the name
  /// that the volume has now.
  [[nodiscard]] virtual std::optional<ExportName> subject() const { return std::nullopt; }
  /// The ID in `+writer/ID/NAME`, or nothing.
  [[nodiscard]] virtual std::string writer_id() const { return {}; }
  /// What a request counts as in the server's traffic, if anything. Needs a subject.
  [[nodiscard]] virtual std::optional<Operation> counts_as(wire::Command /*command*/) const {
    return std::nullopt;
  }
  /// The limits that its requests count against.
  [[nodiscard]] virtual RateLimits rate_limits() const { return {}; }
  /// True if it was opened so that it can change its volume.
  [[nodiscard]] virtual bool may_write() const { return false; }
  /// Called when the client has chosen it, and not for a mere question about it.
  [[nodiscard]] virtual Result<> enter() { return {}; }
  /// Lets properties() give the size that the volume has grown to.
  virtual void follow_growth() {}

  virtual Task<Result<>> read(std::uint64_t offset, MutableBytes into) = 0;
  /// The rest of what read() gave is zeroes, which need not be sent.
  [[nodiscard]] virtual std::size_t unpadded_size(Bytes data) const { return data.size(); }
  virtual Task<Result<>> write(std::uint64_t /*offset*/, Bytes /*data*/) { co_return not_a_disk(); }
  virtual Task<Result<>> zero(Range /*range*/) { co_return not_a_disk(); }
  virtual Task<Result<>> prefetch(Range /*range*/) { co_return Result<>(); }
  virtual Task<Result<>> flush() { co_return Result<>(); }
  /// One list for each selected context. All cover the same start of `range`, with at most about
  /// `max_extents` among them. If that is 1, each has exactly one.
  virtual Task<Result<std::vector<wire::Extents>>> status(Range /*range*/,
                                                          std::size_t /*max_extents*/) {
    co_return not_a_disk();
  }

  /// True if the client has to send more requests to finish what it began.
  [[nodiscard]] virtual bool is_mid_call() const { return false; }
  /// The server is stopping.
  virtual void on_server_stop() {}
  /// No more requests will come. Returns when the export has no work of its own left.
  virtual Task<> finish() { co_return; }

 protected:
  [[nodiscard]] static Failure not_a_disk() {
    return fail(
        Errc::invalid,
        "this request is not valid on an export whose name starts with '+', which is not a disk");
  }
};

/// The export's properties, as a client is told them.
[[nodiscard]] inline wire::ExportProperties properties_for(const Export& opened,
                                                           wire::ReplyStyle style) {
  wire::ExportProperties properties = opened.properties();
  if (style == wire::ReplyStyle::structured) properties.flags |= wire::export_flag::kDontFragment;
  return properties;
}

}  // namespace varve
