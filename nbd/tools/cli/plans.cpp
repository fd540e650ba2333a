#include "nbd/tools/cli/plans.h"

#include <sys/stat.h>

#include "iouring/ceph/rbd_image.h"
#include "nbd/client/control_client.h"
#include "nbd/protocol/wire/protocol.h"
#include "nbd/server/host/supervisor.h"
#include "nbd/server/host/unit_settings.h"
#include "nbd/tools/cli/quantities.h"
#include "store/api/limits.h"

namespace varve {
namespace {

using Texts = std::vector<std::string>;

constexpr std::uint16_t kMetricsPort = 9809;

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

Result<> add_nbd_addresses(const Json& request, ServePlan& plan) {
  for (const std::string& path : request.value("unix", Texts{})) {
    const Result<Address> address = Address::unix_path(path);
    VARVE_TRY(address);
    plan.addresses.push_back({.text = path, .choices = {*address}});
  }
  plan.may_be_public = request.contains("insecure") || request.contains("tls_psk") ||
                       request.contains("tls_certificates");
  const bool has_none = plan.addresses.empty() && plan.activated.empty();
  for (const std::string& text : request.value("listen", has_none ? Texts{"127.0.0.1"} : Texts{})) {
    ListenPlan address{.text = text, .default_port = wire::kDefaultPort};
    if (!plan.may_be_public) address.if_public = open_to_all(text);
    VARVE_TRY(add_address(std::move(address), plan.addresses));
  }
  return {};
}

Result<> add_metrics_addresses(const Json& request, ServePlan& plan) {
  for (const std::string& text : request.value("metrics", Texts{})) {
    ListenPlan address{.text = text, .default_port = kMetricsPort};
    if (!request.contains("insecure")) {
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

}  // namespace

Result<FormatPlan> plan_format(const Invocation& invocation) {
  const Json& request = invocation.request;
  VARVE_TRY(check_is_path(invocation));
  FormatPlan plan{.path = invocation.store,
                  .mirror = request.value("mirror", ""),
                  .layout = {.size_bytes = request.value("size_bytes", std::uint64_t{}),
                             .segment_bytes = request.value("segment_bytes", std::uint64_t{})},
                  .force = request.contains("force")};
  if (request.contains("size_bytes") && plan.layout.size_bytes == 0) {
    return fail(Errc::invalid, "--size: a store needs at least {}", show_size(kMinStoreBytes));
  }
  if (plan.layout.size_bytes == 0 && !is_rbd_path(plan.path) && has_no_size(plan.path)) {
    return fail(Errc::invalid, "the new file {} needs a size; add one, such as --size 100G",
                quote_path(plan.path));
  }
  return plan;
}

Result<std::shared_ptr<const TlsCredentials>> load_credentials(const Invocation& invocation) {
  const Json& request = invocation.request;
  if (request.contains("tls_psk")) return TlsCredentials::from_key_file(request.at("tls_psk"));
  if (!request.contains("tls_certificates")) return nullptr;
  return TlsCredentials::from_certificates(request.at("tls_certificates"));
}

Result<ServePlan> plan_serve(const Invocation& invocation) {
  const Json& request = invocation.request;
  VARVE_TRY(check_is_path(invocation));
  ServePlan plan{.path = invocation.store, .may_make_store = check_unit_settings()};
  // systemd reads the file as root, so one that is closed to this user may well be in order.
  if (!plan.may_make_store && plan.may_make_store.error().code != Errc::not_permitted) {
    return failure_of(plan.may_make_store);
  }
  plan.memory_bytes = request.value("memory_bytes", plan.memory_bytes);
  if (plan.memory_bytes < kMinServeMemoryBytes) {
    return fail(Errc::invalid, "--memory: {} is too little; give at least {}",
                show_size(plan.memory_bytes), show_size(kMinServeMemoryBytes));
  }
  const std::string io = request.value("io", "direct");
  if (io != "direct" && io != "buffered") {
    return fail(Errc::invalid, "--io: {} is not a mode; use direct or buffered", quote(io));
  }
  plan.direct = io == "direct";
  plan.accept_log_loss = request.contains("accept_log_loss");
  plan.take_over = request.contains("take_over");
  if (plan.take_over && !is_rbd_path(plan.path)) {
    return fail(Errc::invalid, "--take-over is for a store in Ceph; stop the other server instead");
  }
  plan.min_snapshot_interval =
      std::chrono::milliseconds(request.value("min_snapshot_interval_ms", std::int64_t{}));
  for (const std::string& text : request.value("create", Texts{})) {
    const Result<CreateOptions> volume = parse_volume_and_size(text);
    VARVE_TRY(volume);
    plan.volumes.push_back(*volume);
  }
  if (request.contains("tls_psk") && request.contains("tls_certificates")) {
    return fail(Errc::invalid, "--tls-psk and --tls-certificates exclude each other; give one");
  }
  Result<std::vector<Descriptor>> activated = take_activated_sockets();
  if (!activated) return failure_of(activated);
  plan.activated = std::move(*activated);
  VARVE_TRY(add_nbd_addresses(request, plan));
  VARVE_TRY(add_metrics_addresses(request, plan));
  return plan;
}

}  // namespace varve
