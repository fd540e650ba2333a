#include "nbd/tools/mount/keeper.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <csignal>
#include <future>

#include "iouring/privileges.h"
#include "iouring/stop_signal.h"
#include "nbd/server/host/retry_timer.h"
#include "nbd/server/host/shutdown.h"
#include "nbd/tools/attach/any_server.h"
#include "nbd/tools/attach/device_label.h"
#include "nbd/tools/attach/device_monitor.h"
#include "nbd/tools/attach/fuse_device.h"
#include "nbd/tools/mount/scratch_clone.h"
#include "nbd/tools/process/background.h"
#include "nbd/tools/process/termination.h"
#include "nbd/tools/session/session.h"

namespace varve {
namespace {

/// A server needs a moment to notice that a client has gone.
constexpr std::chrono::seconds kTimeForClientsToLeave{2};

Result<KernelNbd> open_kernel_client() {
  const char* const variable = ::secure_getenv("VARVE_NBD_CLIENT");
  const std::string wanted = variable != nullptr ? variable : "";
  if (wanted.empty()) return KernelNbd::load_and_open();
  if (wanted == "nbdfuse") return fail(Errc::unsupported, "VARVE_NBD_CLIENT asks for that");
  return fail(Errc::invalid, "VARVE_NBD_CLIENT is {}; set it to nbdfuse, or unset it",
              quote(wanted));
}

class Keeper {
 public:
  explicit Keeper(const KeeperPlan& plan) : plan_(plan) {}
  Keeper(const Keeper&) = delete;
  Keeper& operator=(const Keeper&) = delete;

  ~Keeper() {
    if (has_made_folder_) ::rmdir(plan_.new_folder.c_str());
    if (!scratch_.empty()) remove_scratch_clone(plan_.store, scratch_);
    const bool server_will_stop = server_ && !server_->await_end({}) && is_only_user_of_store();
    watch_.reset();
    monitor_.reset();
    fuse_.reset();
    if (server_will_stop) std::ignore = server_->await_end(std::chrono::minutes(1));
  }

  Result<> run(const OnStarted& on_started) {
    VARVE_TRY(open_export());
    if (!plan_.new_folder.empty()) {
      has_made_folder_ = ::mkdir(plan_.new_folder.c_str(), 0755) == 0;
      if (!has_made_folder_) return system_failure(errno, "make the folder", plan_.new_folder);
    }
    // First, so that nbdfuse and the threads that carry its writes inherit them.
    become_io_flusher();
    protect_from_oom_killer();
    VARVE_TRY(attach());
    std::promise<void> freed;
    const Termination termination([&] { stop(freed.get_future()); }, {});
    // The device needs its keeper already while the file system is made and mounted.
    std::future<Result<>> kept = std::async(
        std::launch::async, [this] { return monitor_ ? monitor_->run() : fuse_->run(); });
    const Result<> is_alone = check_is_alone();
    if (is_alone) {
      on_started(encode_reply(report_));
      await_let_go();
    }
    hold_ = Descriptor();
    const Result<> outcome = kept.get();
    if (!scratch_.empty()) remove_scratch_clone(plan_.store, std::exchange(scratch_, ""));
    freed.set_value();
    return is_alone ? outcome : is_alone;
  }

 private:
  Result<> watch(const std::string& name) {
    return ExportWatch::open(plan_.store, name).map([this](ExportWatch opened) {
      watch_.emplace(std::move(opened));
    });
  }

  /// From here on this process has a connection, which keeps a server that it started running.
  Result<> open_export() {
    const Result<pid_t> server =
        connect_to_any_server(plan_.store, [&] { return watch(plan_.name); });
    VARVE_TRY(server);
    if (*server != 0) server_.emplace(*server);
    report_ = {.export_name = watch_->name(),
               .pid = static_cast<std::uint64_t>(::getpid()),
               .is_snapshot = watch_->state().continuity.nonce != 0};
    tag_ = mount_tag(watch_->state().continuity);
    if (!report_.is_snapshot) VARVE_TRY(check_is_not_mounted_here());
    Session session(plan_.store, Need::change);
    const ListReply listed = session.call(ListRequest{}).value_or(ListReply{});
    remove_abandoned_scratch_clones(session, listed);
    if (report_.is_snapshot) return open_scratch_clone(session);
    report_.is_clone = std::ranges::any_of(listed.volumes, [&](const ListedVolume& entry) {
      return entry.volume.name == watch_->name() && !entry.volume.origin.empty();
    });
    if (!plan_.checks_if_blank) return {};
    Result<ChunkClient> chunks = session.open_chunks(watch_->name());
    if (!chunks) return failure_of(chunks);
    return chunks->is_blank().map([this](bool is_blank) { report_.is_blank = is_blank; });
  }

  [[nodiscard]] Result<> check_is_not_mounted_here() const {
    const auto is_same = [this](const std::string& device) {
      return DeviceLabel::of(device).has(tag_);
    };
    for (const MountEntry& mount : own_mounts()) {
      if (std::ranges::none_of(nbd_devices_beneath(mount.source), is_same)) continue;
      return fail(Errc::busy,
                  "{} is mounted on {} already; use 'mount --bind', or mount a snapshot or a clone",
                  quote(watch_->name()), quote_path(mount.folder));
    }
    return {};
  }

  Result<> open_scratch_clone(Session& session) {
    const Result<std::string> clone = make_scratch_clone(session, watch_->name());
    report_.is_clone = clone.has_value();
    if (clone) return watch(scratch_ = *clone);
    report_.notes.push_back(
        fmt::format("no scratch clone can be made, so the journal is not replayed, and the latest "
                    "changes may be missing: {}",
                    clone.error().message));
    return {};
  }

  Result<> attach() {
    volume_ = watch_->name();
    report_.is_read_only = watch_->state().is_read_only;
    if (watch_->state().size_bytes < kBlockBytes) {
      return fail(Errc::invalid, "{} is too small for a file system", quote(report_.export_name));
    }
    Result<KernelNbd> kernel = open_kernel_client();
    if (kernel) return attach_to(kernel_.emplace(std::move(*kernel)));
    if (kernel.error().code != Errc::unsupported) return failure_of(kernel);
    Result<std::unique_ptr<FuseDevice>> device = FuseDevice::attach(std::move(*watch_), tag_);
    watch_.reset();
    if (!device && device.error().code == Errc::not_permitted) return failure_of(device);
    if (!device) {
      return fail(device.error().code, "{}, and {}", kernel.error().message,
                  device.error().message);
    }
    fuse_ = std::move(*device);
    hold_ = fuse_->take_hold();
    report_.device = fuse_->name();
    report_.notes.push_back(
        fmt::format("using nbdfuse and a loop device, which do not outlast a restart of the "
                    "server: {}",
                    kernel.error().message));
    return {};
  }

  Result<> attach_to(KernelNbd& kernel) {
    monitor_.emplace(kernel, AttachPlan{.store = plan_.store, .name = volume_, .tag = tag_},
                     log_to_syslog);
    VARVE_TRY(monitor_->attach());
    watch_.reset();
    const NbdDevice device = monitor_->device();
    report_.device = fmt::format("nbd{}", device.index);
    hold_ = Descriptor(::open(device.path().c_str(), O_RDONLY | O_CLOEXEC));
    Result<> set = hold_ ? kernel.disconnect_on_close(device, monitor_->config().owner)
                         : system_failure(errno, "open", device.path());
    if (!set) std::ignore = kernel.disconnect(device);
    return set;
  }

  /// With the one that watches the export.
  [[nodiscard]] std::uint64_t own_connections() const {
    if (monitor_) return monitor_->socket_count() + 1;
    return fuse_ ? 2 : 1;
  }

  /// Asking only now means that, of two mounts at once, at least one sees the other.
  [[nodiscard]] Result<> check_is_alone() const {
    if (plan_.force || report_.is_snapshot || report_.is_read_only) return {};
    Session session(plan_.store, Need::inspect);
    for (const RetryTimer retry;;) {
      std::uint64_t count = 0;
      std::string other;
      for (const ClientEntry& client :
           session.call(ListRequest{}).value_or(ListReply{}).connections) {
        if (client.export_name != volume_) continue;
        count += client.count;
        if (other.empty() && client.peer != fmt::format("process {}", ::getpid()))
          other = client.peer;
      }
      if (count <= own_connections()) return {};
      if (retry.wait(kTimeForClientsToLeave)) continue;
      return fail(Errc::busy,
                  "{} is mounted or in use already ({}), and two writers would corrupt its file "
                  "system; mount a snapshot or a clone, or pass --force if the other only reads",
                  quote(volume_), other);
    }
  }

  [[nodiscard]] bool is_only_user_of_store() const {
    const std::string self = fmt::format("process {}", ::getpid());
    const Result<ListReply> listed = Session(plan_.store, Need::inspect).call(ListRequest{});
    return listed && std::ranges::all_of(listed->connections, [&](const ClientEntry& client) {
             return client.peer == self;
           });
  }

  /// The process ends when this returns. It must not while its device is in use, unless the
  /// system is shutting down and the kernel can go on without it.
  void stop(const std::future<void>& freed) const {
    const Result<> left = unmount_for_shutdown({.device = report_.device});
    if (!left) log_to_syslog(Severity::warning, left.error().message);
    if (left || !monitor_) return freed.wait();
    stop_waiting_for_server(monitor_->device(), monitor_->config().owner);
  }

  const KeeperPlan& plan_;
  KeptDevice report_;
  /// The export on the device.
  std::string volume_;
  std::string tag_;
  std::string scratch_;
  bool has_made_folder_ = false;
  /// Only if this process started it.
  std::optional<ProcessHandle> server_;
  std::optional<ExportWatch> watch_;
  std::optional<KernelNbd> kernel_;
  std::optional<DeviceMonitor> monitor_;
  std::unique_ptr<FuseDevice> fuse_;
  Descriptor hold_;
};

}  // namespace

Result<KeptDevice> start_keeper(const KeeperPlan& plan) {
  const pid_t starter = ::getpid();
  const auto keep = [&](const OnStarted& on_started) -> Result<> {
    // The program's processes know each other by name, also when one was run as mount.varve.
    ::prctl(PR_SET_NAME, "varve");
    ignore_stray_signals();
    std::ignore = std::signal(SIGHUP, SIG_IGN);
    follow_starter(starter);
    if (::chdir("/") != 0) return system_failure(errno, "leave the current folder");
    return Keeper(plan).run(on_started);
  };
  return start_in_background(keep).and_then(decode_reply<KeptDevice>);
}

}  // namespace varve
