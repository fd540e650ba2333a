// A file or a raw block device as a Device.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "iouring/descriptor.h"
#include "iouring/device.h"
#include "iouring/host.h"
#include "iouring/mutex.h"
#include "iouring/ring.h"

namespace varve {

struct FileOptions {
  /// O_DIRECT, unless the file system lacks it.
  bool direct = true;
  /// Readers of a file share their lock with each other, but not with a writer.
  bool read_only = false;
  /// Makes a missing file: empty, for its owner only, and with its name durable.
  bool create = false;
  /// Takes no lock and only reads, for a look at something that another process may be using.
  bool peek = false;
};

class FileDevice final : public Device {
 public:
  /// Locks the target until the FileDevice is gone. Fails at once with Errc::busy if another
  /// FileDevice has it, or if it is a block device that is mounted or opened exclusively. A missing
  /// path gives Errc::not_found, and one that is neither a file nor a block device Errc::invalid.
  [[nodiscard]] static Result<std::unique_ptr<FileDevice>> open(Ring& ring, const std::string& path,
                                                                FileOptions options);

  ~FileDevice() override;

  [[nodiscard]] bool is_block_device() const { return is_block_device_; }
  [[nodiscard]] bool is_direct() const { return is_direct_; }
  /// True if open() made the file.
  [[nodiscard]] bool was_created() const { return was_created_; }
  /// Fails, as every write then does, if the disk cannot write 4096 bytes on their own.
  [[nodiscard]] Result<> check_sector_size() const;
  /// For fstat() and the like. It stays this object's.
  [[nodiscard]] int descriptor() const { return file_.get(); }

  /// The absolute path, with symbolic links kept, because /dev/disk/by-id outlasts /dev/sdb.
  [[nodiscard]] const std::string& name() const override { return name_; }
  [[nodiscard]] std::string current_name() const override;
  [[nodiscard]] bool is_named(const std::string& other) const override;
  [[nodiscard]] Fingerprint fingerprint() const override { return fingerprint_of(file_.get()); }
  [[nodiscard]] Result<> check_exists() const override;
  [[nodiscard]] std::uint64_t size() const override { return size_; }
  [[nodiscard]] std::uint32_t read_alignment() const override { return read_alignment_; }
  [[nodiscard]] bool is_thin() const override { return !is_block_device_; }
  [[nodiscard]] DeviceTraits traits() const override { return host_.traits; }
  [[nodiscard]] SpareSpace* spare() const override { return spare_.get(); }
  [[nodiscard]] std::optional<std::uint64_t> host_free_bytes() const override;

  Task<Result<std::size_t>> read(std::uint64_t offset, MutableBytes into) override;
  Task<Result<std::size_t>> write(std::uint64_t offset, Bytes from) override {
    return write_with(0, offset, from);
  }
  Task<Result<std::size_t>> write_through(std::uint64_t offset, Bytes from) override;
  Task<Result<>> sync() override;
  Task<Result<>> reserve(std::uint64_t offset, std::uint64_t length) override;
  Task<Result<>> discard(std::uint64_t offset, std::uint64_t length) override;
  Task<Result<>> grow(std::uint64_t size) override;

 private:
  FileDevice(Ring& ring, std::string name) : ring_(ring), name_(std::move(name)), syncing_(ring) {}

  void try_direct_io();
  [[nodiscard]] Result<> measure();
  /// Makes the system call itself, for a request that io_uring could not carry out and answered
  /// with `refusal`, if it was asked. `call` gives what a completion would.
  Task<int> call_directly(int refusal, std::function<int()> call);
  /// For a request that can safely be made again.
  Task<int> carry_out(IoRequest request);
  [[nodiscard]] bool avoids_ring() const;
  /// The caller holds `syncing_`.
  Task<Result<>> sync_descriptor(int descriptor);
  /// The kernel reports a failed writeback once to each open file, so this sync still fails if a
  /// write with RWF_DSYNC has taken the report of `file_`.
  Task<Result<>> sync_owner_lock() { return sync_descriptor(owner_lock_.get()); }
  Task<Result<std::size_t>> write_with(int flags, std::uint64_t offset, Bytes from);
  /// Remembers a failure to make bytes durable, for every later sync.
  void give_up_syncing(const Error& cause);
  Task<Result<>> allocate(int mode, std::uint64_t offset, std::uint64_t length);

  Ring& ring_;
  std::string name_;
  /// The kernel tells only one of two overlapping syncs that writeback failed, and only once.
  Mutex syncing_;
  Result<> synced_;
  Descriptor owner_lock_;
  Descriptor file_;
  Host host_;
  std::unique_ptr<SpareSpace> spare_;
  /// When io_uring last had no thread for a request.
  std::optional<Instant> cancelled_at_;
  std::uint64_t size_ = 0;
  std::uint32_t read_alignment_ = 1;
  bool is_block_device_ = false;
  bool is_direct_ = false;
  bool was_created_ = false;
};

}  // namespace varve
