// `varve format` and `serve`, which open a store on this machine themselves.

#include <sys/stat.h>

#include "iouring/ceph/rbd_image.h"
#include "nbd/protocol/wire/protocol.h"
#include "nbd/protocol/wire/text.h"
#include "nbd/server/host/formatter.h"
#include "nbd/server/host/service.h"
#include "nbd/server/host/store_location.h"
#include "nbd/server/host/supervisor.h"
#include "nbd/server/host/unit_settings.h"
#include "nbd/tools/cli/command_of.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/cli/quantities.h"
#include "store/api/limits.h"

namespace varve {
namespace {

constexpr std::uint16_t kMetricsPort = 9809;
constexpr std::size_t kMostConnections = 1'000'000;

struct FormatArguments {
  static constexpr std::string_view kCommand = "format";
  std::optional<std::uint64_t> size_bytes;
  std::optional<std::string> mirror;
  bool force = false;
  std::optional<std::uint64_t> segment_bytes;
};

struct ServeArguments {
  static constexpr std::string_view kCommand = "serve";
  std::vector<std::string> unix_paths;
  std::vector<std::string> listen;
  std::vector<std::string> metrics;
  std::vector<std::string> create;
  std::optional<std::uint64_t> memory_bytes;
  std::optional<std::string> io;
  std::optional<std::chrono::milliseconds> min_snapshot_interval;
  std::optional<std::string> tls_psk;
  std::optional<std::string> tls_certificates;
  std::optional<std::string> access;
  std::optional<std::string> max_connections;
  bool insecure = false;
  bool take_over = false;
  bool accept_log_loss = false;
};

struct ReadyReport {
  std::string store;
  std::vector<std::string> unix_paths;
  std::vector<std::string> listen;
  std::vector<std::string> metrics;

  void list_fields(JsonCodec& codec) {
    codec.members("store, unix, listen, metrics", store, unix_paths, listen, metrics);
  }
};

Result<> check_is_path(const Invocation& invocation) {
  if (!is_nbd_uri(invocation.store)) return {};
  return fail(Errc::invalid, "'varve {}' needs the path of a file or a block device, not a URI",
              invocation.command->name);
}

bool has_no_size(const std::string& path) {
  struct stat status{};
  if (::stat(path.c_str(), &status) != 0) return errno == ENOENT && !path.starts_with("/dev/");
  return S_ISREG(status.st_mode) && status.st_size == 0;
}

Result<CreateOptions> parse_volume_and_size(const std::string& text) {
  const std::size_t colon = text.rfind(':');
  if (colon == std::string::npos) {
    return fail(Errc::invalid, "--create needs VOLUME:SIZE, such as disk:10G, not {}", quote(text));
  }
  const std::string name = text.substr(0, colon);
  VARVE_TRY(check_name(name));
  const Result<std::uint64_t> size = parse_size(text.substr(colon + 1));
  VARVE_TRY(size);
  if (*size > kMaxVolumeBytes) {
    return fail(Errc::invalid, "a volume can have at most {}", show_size(kMaxVolumeBytes));
  }
  return CreateOptions{.name = name, .size_bytes = *size};
}

/// Under a service manager, a name that is not known yet is left for the server to look up.
Result<> add_address(ListenPlan address, std::vector<ListenPlan>& addresses) {
  Result<> found = address.look_up();
  if (!found && !(found.error().code == Errc::not_found && is_supervised())) return found;
  addresses.push_back(std::move(address));
  return {};
}

Result<> add_nbd_addresses(const ServeArguments& arguments, ServePlan& plan) {
  for (const std::string& path : arguments.unix_paths) {
    const Result<Address> address = Address::unix_path(path);
    VARVE_TRY(address);
    plan.addresses.push_back({.text = path, .choices = {*address}});
  }
  plan.may_be_public = arguments.insecure || arguments.tls_psk || arguments.tls_certificates;
  std::vector<std::string> listen = arguments.listen;
  if (listen.empty() && plan.addresses.empty() && plan.activated.empty()) listen = {"127.0.0.1"};
  for (const std::string& text : listen) {
    ListenPlan address{.text = text, .default_port = wire::kDefaultPort};
    if (!plan.may_be_public) address.if_public = open_to_all(text);
    VARVE_TRY(add_address(std::move(address), plan.addresses));
  }
  return {};
}

Result<> add_metrics_addresses(const ServeArguments& arguments, ServePlan& plan) {
  for (const std::string& text : arguments.metrics) {
    ListenPlan address{.text = text, .default_port = kMetricsPort};
    if (!arguments.insecure) {
      address.if_public =
          fail(Errc::not_permitted,
               "--metrics: anyone who can reach {} could see the volumes' names and use; give a "
               "loopback address, or pass --insecure",
               quote(text));
    }
    VARVE_TRY(add_address(std::move(address), plan.metrics_addresses));
  }
  return {};
}

Result<FormatPlan> plan_format(const Invocation& invocation, const FormatArguments& arguments) {
  VARVE_TRY(check_is_path(invocation));
  FormatPlan plan{.path = invocation.store,
                  .mirror = arguments.mirror.value_or(""),
                  .layout = {.size_bytes = arguments.size_bytes.value_or(0),
                             .segment_bytes = arguments.segment_bytes.value_or(0)},
                  .force = arguments.force};
  if (arguments.size_bytes == 0U) {
    return fail(Errc::invalid, "--size: a store needs at least {}", show_size(kMinStoreBytes));
  }
  if (plan.layout.size_bytes == 0 && !is_rbd_path(plan.path) && has_no_size(plan.path)) {
    return fail(Errc::invalid, "the new file {} needs a size; add one, such as --size 100G",
                quote_path(plan.path));
  }
  return plan;
}

Result<> run_format(Invocation& invocation, const FormatArguments& arguments) {
  const Result<FormatPlan> plan = plan_format(invocation, arguments);
  if (!plan) return invocation.fail_with(ExitStatus::wrong_usage, plan.error());
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  if (!ring) return failure_of(ring);
  const Result<StoreInfo> store = format_store(**ring, *plan);
  VARVE_TRY(store);
  for (const HalfInfo& half : store->halves) {
    const Result<> lasts = check_outlasts_reboot(half.path);
    if (!lasts) say_event(Severity::warning, lasts.error().message);
  }
  return invocation.print(*store,
                          fmt::format("Formatted a store of {}{}.\n", show_size(store->size_bytes),
                                      arguments.mirror ? ", with a mirror" : ""));
}

Result<ServePlan> plan_serve(const Invocation& invocation, const ServeArguments& arguments) {
  VARVE_TRY(check_is_path(invocation));
  ServePlan plan{.path = invocation.store, .may_make_store = check_unit_settings()};
  // systemd reads the file as root, so one that is closed to this user may well be in order.
  if (!plan.may_make_store && plan.may_make_store.error().code != Errc::not_permitted) {
    return failure_of(plan.may_make_store);
  }
  plan.memory_bytes = arguments.memory_bytes.value_or(plan.memory_bytes);
  if (plan.memory_bytes < kMinServeMemoryBytes) {
    return fail(Errc::invalid, "--memory: {} is too little; give at least {}",
                show_size(plan.memory_bytes), show_size(kMinServeMemoryBytes));
  }
  const std::string io = arguments.io.value_or("direct");
  if (io != "direct" && io != "buffered") {
    return fail(Errc::invalid, "--io: {} is not a mode; use direct or buffered", quote(io));
  }
  plan.direct = io == "direct";
  plan.admittance = {arguments.access.value_or(""), arguments.tls_psk.value_or(""),
                     arguments.tls_certificates.value_or("")};
  if (const std::optional<std::string>& text = arguments.max_connections) {
    plan.max_connections = whole_number<std::size_t>(*text).value_or(0);
    if (plan.max_connections == 0 || plan.max_connections > kMostConnections) {
      return fail(Errc::invalid, "--max-connections: {} is not a number from 1 to {}", quote(*text),
                  kMostConnections);
    }
  }
  plan.accept_log_loss = arguments.accept_log_loss;
  plan.take_over = arguments.take_over;
  if (plan.take_over && !is_rbd_path(plan.path)) {
    return fail(Errc::invalid, "--take-over is for a store in Ceph; stop the other server instead");
  }
  plan.min_snapshot_interval =
      arguments.min_snapshot_interval.value_or(std::chrono::milliseconds{});
  for (const std::string& text : arguments.create) {
    const Result<CreateOptions> volume = parse_volume_and_size(text);
    VARVE_TRY(volume);
    plan.volumes.push_back(*volume);
  }
  Result<std::vector<Descriptor>> activated = take_activated_sockets();
  if (!activated) return failure_of(activated);
  plan.activated = std::move(*activated);
  VARVE_TRY(add_nbd_addresses(arguments, plan));
  VARVE_TRY(add_metrics_addresses(arguments, plan));
  return plan;
}

void announce_ready(Invocation& invocation, const BoundAddresses& bound) {
  ReadyReport ready{invocation.store};
  std::string places;
  for (const Address& address : bound.nbd) {
    (address.is_unix() ? ready.unix_paths : ready.listen).push_back(address.to_string());
    places += (places.empty() ? "" : ", ") + address.to_string();
  }
  for (const Address& address : bound.metrics) {
    ready.metrics.push_back(address.to_string());
    places += fmt::format(", metrics on http://{}/metrics", address.to_string());
  }
  say(fmt::format("ready: serving {} on {}", quote_path(invocation.store), places));
  std::ignore = invocation.print(ready, "");
}

Result<> run_serve(Invocation& invocation, const ServeArguments& arguments) {
  Result<ServePlan> plan = plan_serve(invocation, arguments);
  if (!plan) return invocation.fail_with(ExitStatus::wrong_usage, plan.error());
  // A client that has started the server for itself shares its terminal.
  const bool is_started_by_client = !plan->activated.empty() && !is_supervised();
  return serve_store(std::move(*plan), say_event, [&](const BoundAddresses& bound) {
    if (!is_started_by_client) announce_ready(invocation, bound);
  });
}

}  // namespace

// clang-format off
std::vector<CommandSpec> host_commands() {
  return {
    CommandOf<FormatArguments>{
      .need = Need::own,
      .summary = "Make an empty store in a file, on a block device or in a Ceph image",
      .parameters = {
        {"--size SIZE", &FormatArguments::size_bytes, "Required for a new file (default: the whole file or device)"},
        {"--mirror PATH", &FormatArguments::mirror, "Mirror the store to this file or device"},
        {"--force", &FormatArguments::force, "Erase what the target holds"},
        {"--segment-size SIZE", &FormatArguments::segment_bytes,
         "The unit of cleaning, a power of two from 256k to 256M (default: chosen by size)"}},
      .details = "A file is sparse: it takes space on the host as it fills. A target that holds anything is\n"
                 "refused without --force. One that is mounted or being served is always refused.",
      .examples = {"store.varve --size 100G", "/dev/sdb --mirror /dev/sdc"},
      .run = run_format},
    CommandOf<ServeArguments>{
      .need = Need::own,
      .summary = "Export the store's volumes and snapshots over NBD",
      .parameters = {
        {"--unix PATH", &ServeArguments::unix_paths, "Listen on a Unix socket; may be repeated"},
        {"--listen HOST:PORT", &ServeArguments::listen,
         "Listen on TCP; may be repeated (default without --unix: 127.0.0.1:10809)"},
        {"--memory SIZE", &ServeArguments::memory_bytes, "Memory for caches and buffers, at least 16M (default: 256M)"},
        {"--io MODE", &ServeArguments::io, "direct (the default), or buffered to use the page cache"},
        {"--create VOLUME:SIZE", &ServeArguments::create,
         "Make the store and this volume if they are missing; may be repeated"},
        {"--min-snapshot-interval TIME", &ServeArguments::min_snapshot_interval,
         "Make commits that are less than this far apart share one snapshot"},
        {"--tls-psk FILE", &ServeArguments::tls_psk, "Require TLS on TCP; clients need a key from this file of USER:KEY lines"},
        {"--tls-certificates DIR", &ServeArguments::tls_certificates,
         "Require TLS on TCP; clients need a certificate from this folder's authority", "--tls-psk"},
        {"--access FILE", &ServeArguments::access, "Allow only what this file of USER RIGHT VOLUMES lines does; SIGHUP reads it again"},
        {"--max-connections N", &ServeArguments::max_connections, "The most connections that clients may have (default: 8192)"},
        {"--metrics HOST:PORT", &ServeArguments::metrics, "Serve Prometheus metrics at /metrics; may be repeated"},
        {"--insecure", &ServeArguments::insecure, "Allow other hosts to connect; any of them can read and write"},
        {"--take-over", &ServeArguments::take_over, "For a store in Ceph: fence the server that has it, on any host"},
        {"--accept-log-loss", &ServeArguments::accept_log_loss,
         "If the log is damaged, give up the writes after the damage and start anyway"}},
      .details = "Exports: disk (writable), disk@7, disk@LABEL and disk@hce (snapshots), disk+9 (epoch 9).\n"
                 "SIGTERM or Ctrl-C makes every write durable and stops the server. It also takes sockets\n"
                 "from systemd or libnbd, as in: nbdinfo -- [ varve serve STORE ]",
      .examples = {"store.varve --create disk:10G --unix varve.sock", "/dev/sdb --memory 1G"},
      .run = run_serve},
  };
}
// clang-format on

}  // namespace varve
