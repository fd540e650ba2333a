// An export as a loop device on a file of nbdfuse, for a kernel without an NBD client.
//
// nbdfuse cannot find a server by its store, and reads a size only once. So it talks to this
// process, which greets it with the largest size and then relays its requests. The loop device
// has the true size as its limit.
//
// The file has no path, and the loop device clears itself when its last user closes it. nbdfuse
// then ends, and so does run().
#pragma once

#include <memory>
#include <optional>

#include "nbd/tools/attach/export_watch.h"
#include "nbd/tools/process/program.h"

namespace varve {

class FuseDevice {
 public:
  /// `tag` is as in AttachPlan.
  [[nodiscard]] static Result<std::unique_ptr<FuseDevice>> attach(ExportWatch watch,
                                                                  const std::string& tag);
  explicit FuseDevice(ExportWatch watch);
  FuseDevice(const FuseDevice&) = delete;
  FuseDevice& operator=(const FuseDevice&) = delete;
  ~FuseDevice();

  /// Such as loop3.
  [[nodiscard]] const std::string& name() const { return name_; }
  /// The device lasts while this, or anyone else, has it open.
  [[nodiscard]] Descriptor take_hold() { return std::move(hold_); }
  /// Grows the device with its volume until it is free. Fails if the server goes away first.
  [[nodiscard]] Result<> run();

 private:
  struct Relay;

  [[nodiscard]] Result<Descriptor> open_through_nbdfuse(const std::string& file_name);
  [[nodiscard]] Result<> set_up_loop(const Descriptor& file);
  void grow() const;

  ExportWatch watch_;
  std::unique_ptr<Relay> relay_;
  std::optional<Program> nbdfuse_;
  std::string name_;
  Descriptor hold_;
};

}  // namespace varve
